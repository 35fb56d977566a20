"""A one-shot search for a counterexample."""

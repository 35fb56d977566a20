"""The pure core: batches in, verdicts out. No I/O, no clock, no global state."""

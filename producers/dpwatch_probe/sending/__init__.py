"""Sending batches: their format, and where they go."""

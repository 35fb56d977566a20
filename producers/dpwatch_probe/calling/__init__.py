"""Calling a mechanism: on a pair, in the host's process or outside it."""

"""Canaries: made-up people whom a secret coin puts into the input of a job, or leaves out."""

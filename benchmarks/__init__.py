"""Measurements that are too slow for the tests. Run each from the root, as `python -m benchmarks.NAME`."""

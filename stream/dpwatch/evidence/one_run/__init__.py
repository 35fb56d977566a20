"""Evidence from one run of a job with many canaries. docs/statistics.md has the argument."""

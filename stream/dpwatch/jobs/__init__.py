"""A batch job as a mechanism: a program that reads one file and writes another."""

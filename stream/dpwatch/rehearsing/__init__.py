"""Rehearsals: runs of the real job on made-up rows alone."""

from dpwatch.rehearsing.rehearsal import Rehearsal

__all__ = ["Rehearsal"]

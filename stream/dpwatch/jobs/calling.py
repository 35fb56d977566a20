"""Runs a job, which is a function or a program, on tables that hold canaries."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError
from dpwatch.jobs.planted_files import write_pieces
from dpwatch.jobs.program import JobMechanism
from dpwatch.names import label
from dpwatch_probe.canaries.planting import Piece
from dpwatch_probe.canaries.traits import Sample

_SHOWN_CHARS = 2000


def run_program(
    job: JobMechanism, pieces: Callable[[str], Iterator[Piece]], sample: Sample, read: Callable[[Path], Any]
) -> Any:
    """`pieces` gives the rows of each file that the job's arguments ask for."""
    return job.run(lambda role, path: write_pieces(pieces(role), path, job.sample, sample), read)


def run_function(job: Callable[..., Any], table: Any, others: Mapping[str, Callable[[], Any]]) -> Any:
    """The function also gets each of the `others` for which it has a parameter."""
    try:
        parameters = set(inspect.signature(job).parameters)
    except ValueError:  # a compiled function
        parameters = set()
    return job(table, **{name: make() for name, make in others.items() if name in parameters})


def failure(error: Exception, *, odd_values: bool) -> DpwatchError:
    """A run that fails ends an audit: to skip it would be to choose releases by what they hold."""
    text = f"the job raised {label(type(error).__name__)}: {str(error)[-_SHOWN_CHARS:]}"
    return DpwatchError(text + "; if an outlier or a missing value can stop it, that is a leak too" * odd_values)

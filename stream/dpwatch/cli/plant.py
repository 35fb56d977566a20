"""`dpwatch plant`."""

from pathlib import Path
from typing import Annotated

import typer

from dpwatch.cli.options import ConfigPath, keep_apart, with_canaries
from dpwatch.cli.terminal import complain, say
from dpwatch.config.config_file import load
from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.files.loading import naming
from dpwatch.jobs.input_file import Sample, sample_of
from dpwatch.jobs.planted_files import check_name, write_pieces
from dpwatch.names import label
from dpwatch.rehearsing import Rehearsal
from dpwatch.rehearsing.scheduled import next_key
from dpwatch_probe.canaries.canary_set import new_set
from dpwatch_probe.canaries.lessons import TEACHING_RUNS


def plant(
    config: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="ROWS", help="Write the rows for the job's input: CSV or Parquet.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="Keep the secret coins here, for `score`.")],
    groups: Annotated[
        Path | None, typer.Option(metavar="FILE", help="List every canary group, for a job with a public list.")
    ] = None,
    people: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a rehearsal's table of `canaries.people`.")
    ] = None,
    name: Annotated[str | None, typer.Option("--monitor", metavar="NAME", help="If several have canaries.")] = None,
) -> None:
    """Make fresh canaries for one run of a batch job. For a rehearsal, that is the whole of its input."""
    monitor = with_canaries(load(config), name)
    assert monitor.canaries
    x_file = monitor.inputs.keys.x_file and config.parent / monitor.inputs.keys.x_file
    written = {"--out": out, "--groups": groups, "--people": people}
    keep_apart({"CONFIG": config, "`x_file`": x_file, "--key": key, **written})
    for flag, path in written.items():
        if path:
            check_name(path, flag)
    if bool(people) != bool(monitor.canaries.people):
        raise DpwatchError("--people and the key `canaries.people` go together")
    if groups and monitor.canaries.over:
        raise DpwatchError("a rehearsal adds no groups, so there is no --groups")
    with naming(monitor.source):
        table = table_of(monitor, config.parent)
    like = sample_of([table], x_file)
    if monitor.canaries.over:
        warnings, lines = _rehearse(monitor, config.parent, key, like, {"input": out, "people": people})
    else:
        with naming(monitor.source):
            recipe = recipe_of(monitor, table, config.parent)
            canaries, planting, warnings = new_set(recipe, key)
        lines = [
            f"tossed the coins of {canaries.key.design.count:,} canaries.",
            f"Add the {write_pieces(planting.rows(), out, like, recipe.sample):,} rows of {out} to the job's input.",
        ]
        if groups:
            count = write_pieces(planting.groups(), groups, like, recipe.sample)
            lines.append(f"Add the {count:,} groups of {groups} to its list of groups.")
        lines.append(f"Keep the rows and {key} secret.")
    for warning in warnings:
        complain(f"{label(monitor.name)}: {warning}", "warning")
    say(f"{label(monitor.name)}: {lines[0]}", *lines[1:])


def _rehearse(
    monitor: MonitorConfig, folder: Path, path: Path, like: Sample, tables: dict[str, Path | None]
) -> tuple[list[str], list[str]]:
    """Warnings, and what to say."""
    with naming(monitor.source):
        rehearsal = Rehearsal(monitor, folder)
    key, warnings = next_key(monitor, folder, path)
    deal, run = key.deal(rehearsal), len(key.progress.taught) + 1
    files = " and ".join(
        f"the {write_pieces(rehearsal.pieces(deal, table), file, like, rehearsal.recipe.sample):,} rows of {file}"
        for table, file in tables.items()
        if file
    )
    which = f"teaching run {run} of {TEACHING_RUNS}" if key.progress.teaching else "a run to be judged"
    return warnings, [
        f"dealt {which}, with {rehearsal.canaries:,} canaries.",
        f"Run the job on {files} alone, and publish nothing of it.",
    ]

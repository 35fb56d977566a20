"""`dpwatch plant`."""

from pathlib import Path
from typing import Annotated

import typer

from dpwatch.cli.options import ConfigPath, keep_apart, with_canaries
from dpwatch.cli.terminal import complain, say
from dpwatch.config.config_file import load
from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.files.loading import naming
from dpwatch.jobs.input_file import sample_of
from dpwatch.jobs.planted_files import check_name, write_pieces
from dpwatch.names import label
from dpwatch_probe.canaries.canary_set import new_set


def plant(
    config: ConfigPath,
    out: Annotated[
        Path, typer.Option(metavar="ROWS", help="Write the rows to add to the job's input: CSV or Parquet.")
    ],
    key: Annotated[Path, typer.Option(metavar="FILE", help="Keep the secret coins here, for `score`.")],
    groups: Annotated[
        Path | None, typer.Option(metavar="FILE", help="List every canary group, for a job with a public list.")
    ] = None,
    name: Annotated[str | None, typer.Option("--monitor", metavar="NAME", help="If several have canaries.")] = None,
) -> None:
    """Make fresh canaries for one run of a batch job."""
    monitor = with_canaries(load(config), name)
    x_file = monitor.inputs.keys.x_file and config.parent / monitor.inputs.keys.x_file
    keep_apart({"CONFIG": config, "`x_file`": x_file, "--out": out, "--key": key, "--groups": groups})
    for flag, path in (("--out", out), ("--groups", groups)):
        if path:
            check_name(path, flag)
    with naming(monitor.source):
        table = table_of(monitor, config.parent)
        recipe = recipe_of(monitor, table, config.parent)
        canaries, planting, warnings = new_set(recipe, key)
    like, design = sample_of([table], x_file), canaries.key.design
    lines = [f"Add the {write_pieces(planting.rows(), out, like, recipe.sample):,} rows of {out} to the job's input."]
    if groups:
        count = write_pieces(planting.groups(), groups, like, recipe.sample)
        lines.append(f"Add the {count:,} groups of {groups} to its list of groups.")
    for warning in warnings:
        complain(f"{label(monitor.name)}: {warning}", "warning")
    lines.append(f"Keep the rows and {key} secret.")
    say(f"{label(monitor.name)}: tossed the coins of {design.count:,} canaries.", *lines)

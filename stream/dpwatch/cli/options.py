"""The arguments that several commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from dpwatch.errors import DpwatchError

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML file of monitors.", show_default=False)]
Only = Annotated[
    list[str] | None, typer.Option("--monitor", metavar="NAME", help="Only this monitor; may be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print a line of JSON for each monitor.")]
Listen = Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve /metrics, /healthz and /readyz.")]
StatePath = Annotated[
    Path | None,
    typer.Option("--state", metavar="PATH", help="The SQLite file. Default: NAME.state.db beside NAME.toml."),
]
Bootstrap = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Kafka brokers, with commas. Default: $DPWATCH_KAFKA_BOOTSTRAP.")
]
Topic = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The samples topic. Default: $DPWATCH_KAFKA_TOPIC or dpwatch.samples."),
]
Group = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The consumer group. Default: the topic's name without `.samples`."),
]


def on_kafka(bootstrap: str | None, file: object, flag: str) -> bool:
    """Whether a command means Kafka, or the `file` that `flag` names. A flag outranks the environment."""
    if bootstrap and file:
        raise DpwatchError(f"give --bootstrap or {flag}, not both")
    return bool(bootstrap or (not file and os.environ.get("DPWATCH_KAFKA_BOOTSTRAP")))


def protect(out: str | Path, *inputs: str | Path) -> None:
    """Refuse an --out that is one of the command's own inputs."""
    for each in inputs:
        if os.path.isfile(out) and os.path.isfile(each) and os.path.samefile(out, each):
            raise DpwatchError(f"{out}: --out names a file that this command reads; choose another")

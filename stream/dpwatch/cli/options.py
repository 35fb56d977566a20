"""The arguments that several commands share."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from dpwatch.config.config_file import Config
from dpwatch.config.keys import BadKey
from dpwatch.config.schema import MonitorConfig, monitor_config
from dpwatch.errors import DpwatchError
from dpwatch.names import label
from dpwatch.rules import Rules

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML file of monitors.", show_default=False)]
Only = Annotated[
    list[str] | None, typer.Option("--monitor", metavar="NAME", help="Only this monitor; may be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print a line of JSON for each monitor.")]
Listen = Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve the live page, /metrics and /healthz.")]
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

Epsilon = Annotated[float | None, typer.Option(help="The claimed ε. Give one claim: this, or another kind below.")]
Delta = Annotated[float | None, typer.Option(help="The claimed δ, beside --epsilon or --rho. Default: 0.")]
Rho = Annotated[float | None, typer.Option(help="The claimed ρ of zCDP.")]
Mu = Annotated[float | None, typer.Option(help="The claimed μ of Gaussian DP.")]
Rdp = Annotated[
    list[str] | None, typer.Option(metavar="ORDER,EPSILON", help="A claimed point of Rényi DP; may be repeated.")
]
Points = Annotated[
    list[str] | None, typer.Option(metavar="EPSILON,DELTA", help="A point of a claimed curve; may be repeated.")
]
DpSgd = Annotated[
    str | None, typer.Option(metavar="NOISE,RATE,STEPS", help="A claimed run of DP-SGD, as its accountant was told.")
]


def rules_from(**flags: Any) -> Rules:
    """The rules of a monitor whose keys came as flags of the same names. Flags that were not given are None."""
    keys = {key: value for key, value in flags.items() if value is not None}
    keys |= {key: [point.split(",") for point in keys[key]] for key in ("rdp", "curve") if key in keys}
    if "dp_sgd" in keys:
        if len(run := keys["dp_sgd"].replace(" ", "").split(",")) != 3:
            raise DpwatchError("--dp-sgd takes the noise multiplier, the sampling rate and the steps: 1.75,0.1,200")
        keys["dp_sgd"] = dict(zip(("noise_multiplier", "sample_rate", "steps"), run, strict=True))
    try:
        return monitor_config("flags", keys).rules
    except BadKey as error:
        text = f"--{error}" if error.key else "state the claim: --epsilon, --rho, --mu, --rdp, --curve or --dp-sgd"
        text = re.sub(r"`(\w+)`", r"--\1", text).replace("--dp_sgd", "--dp-sgd")
        raise DpwatchError(text.replace("; make two monitors", "")) from None


def on_kafka(bootstrap: str | None, file: object, flag: str) -> bool:
    """Whether a command means Kafka, or the `file` that `flag` names. A flag outranks the environment."""
    if bootstrap and file:
        raise DpwatchError(f"give --bootstrap or {flag}, not both")
    return bool(bootstrap or (not file and os.environ.get("DPWATCH_KAFKA_BOOTSTRAP")))


def given(**options: object) -> list[str]:
    """The options that were given, as another command line would have them."""
    return [f"--{name}={value}" for name, value in options.items() if value]


def protect(out: str | Path, *inputs: str | Path) -> None:
    """Refuse an --out that is one of the command's own inputs."""
    for each in inputs:
        if os.path.isfile(out) and os.path.isfile(each) and os.path.samefile(out, each):
            raise DpwatchError(f"{out}: --out names a file that this command reads; choose another")


def with_canaries(config: Config, name: str | None) -> MonitorConfig:
    monitors = config.monitors.values() if name is None else [config.find(name)]
    found = [monitor for monitor in monitors if monitor.canaries]
    if not found:
        which = "no monitor has" if name is None else f"monitor '{label(name)}' lacks"
        raise DpwatchError(f"{config.path}: {which} the key `canaries`")
    if len(found) > 1:
        raise DpwatchError(f"{config.path}: {len(found)} monitors have canaries; choose one with --monitor")
    return found[0]


def keep_apart(files: dict[str, Path | str | None]) -> None:
    """So that no file is written over another."""
    named: dict[Path, str] = {}
    for flag, path in files.items():
        if path and named.setdefault(place := Path(path).resolve(), flag) != flag:
            raise DpwatchError(f"{path}: {flag} and {named[place]} name the same file")

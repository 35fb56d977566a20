"""The `dpwatch` program: its commands, its log, and how it ends."""

import gc
import importlib
import io
import logging
import os
import sys
from typing import Annotated

import typer

from dpwatch.cli.terminal import COULD_NOT_JUDGE, complain, multiline
from dpwatch.errors import DpwatchError
from dpwatch_probe.broker.environment import Misconfigured

# Each command is the function of its name in a module of this package.
_MODULES = {
    **{"demo": "demo", "check": "check", "run": "serve", "produce": "serve", "consume": "serve"},
    **{name: name for name in ("plant", "score")},
    **{name: name for name in ("resolve", "replay", "audit", "compare", "report", "plan", "reproduce")},
}
_OWN_CODE_ONLY = ("replay", "consume", "compare", "report", "plan", "reproduce", "demo")


def program(wanted: str = "") -> typer.Typer:
    """With every command, or only with the `wanted` one, which then starts without the others' libraries."""
    app = typer.Typer(
        help="Tests whether a differential-privacy mechanism keeps its claim: (ε, δ), zCDP, Gaussian DP, Rényi DP or "
        "a curve. `audit` does it once, and `run` all the time.",
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in [wanted] if wanted in _MODULES else _MODULES:
        command = getattr(importlib.import_module(f"dpwatch.cli.{_MODULES[name]}"), name)
        app.command(short_help=command.__doc__.partition("\n")[0])(command)  # else a long one is cut off
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version  # slow to import

        print("dpwatch", version("dpwatch"))
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the release.")] = False,
) -> None:
    pass


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return multiline(super().format(record))


def _set_up_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    debug = os.environ.get("DPWATCH_LOG", "").lower() == "debug"
    logging.basicConfig(handlers=[handler], level=logging.DEBUG if debug else logging.WARNING)
    logging.getLogger("dpwatch").setLevel(logging.DEBUG if debug else logging.INFO)
    logging.getLogger("kafka").propagate = debug  # it logs every retry; dpwatch logs the cause once


def main() -> None:
    """Exit 1 means a violation and nothing else, so even a crash ends with 2."""
    _set_up_output()
    if sys.argv[1:] and sys.argv[1] in _OWN_CODE_ONLY:  # a user's mechanism keeps its threads
        for library in ("OPENBLAS", "MKL"):  # the matrices are small, and waiting threads spin; read as NumPy loads
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    gc.disable()  # importing makes many objects and no garbage
    app = program(*sys.argv[1:2])
    from dpwatch_probe.canaries.design import CanaryError  # this loads NumPy

    gc.freeze()  # the modules stay, and need not be searched for cycles again
    gc.set_threshold(50_000)  # nor need the lists of a window, which are all freed when it ends
    gc.enable()
    try:
        app()
    except SystemExit as ending:
        if ending.code == 1 and isinstance(ending.__context__, OSError | typer.Abort):
            sys.exit(COULD_NOT_JUDGE)  # typer's way out of a closed pipe
        raise
    except (DpwatchError, Misconfigured, CanaryError) as error:
        complain(str(error))
        sys.exit(COULD_NOT_JUDGE)
    except Exception as error:
        logging.getLogger("dpwatch").debug("crash", exc_info=True)
        complain(f"stopped by {error!r}; DPWATCH_LOG=debug shows where")
        sys.exit(COULD_NOT_JUDGE)

"""Writes to the terminal. Whatever a user or a message supplied stays text: no markup and no escape is obeyed."""

import json
import sys
from typing import TYPE_CHECKING, Any

from dpwatch.names import printable

if TYPE_CHECKING:
    from rich.progress import Progress

VIOLATION = 1
COULD_NOT_JUDGE = 2


def multiline(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def say(headline: str, *details: str) -> None:
    """A result on standard output, with its details indented."""
    print(printable(headline), *(f"  {printable(detail)}" for detail in details), sep="\n", flush=True)


def say_json(record: dict[str, Any]) -> None:
    print(json.dumps(record))


def complain(text: str, kind: str = "error") -> None:
    print(f"{kind}: {printable(text)}", file=sys.stderr)


def progress_bar() -> "Progress":
    """A bar on standard error that is drawn only on a terminal, and leaves nothing behind."""
    from rich.console import Console  # slow to import, and most commands draw no bar
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )

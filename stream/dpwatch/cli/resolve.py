"""`dpwatch resolve`."""

import contextlib
import getpass
import time
from typing import Annotated

import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, StatePath, Topic, on_kafka
from dpwatch.cli.terminal import say
from dpwatch.config.config_file import load
from dpwatch.errors import DpwatchError
from dpwatch.limits import MAX_REASON_CHARS
from dpwatch.names import excerpt, label
from dpwatch.outputs.messages import resolve_request
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports import embedded


def resolve(
    config: ConfigPath,
    monitor: Annotated[str, typer.Argument(metavar="MONITOR", help="Its name, as in the config or the alert.")],
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="Why. It is kept with the incident.")] = None,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="Who resolves it. Default: the login name.")] = None,
    state: StatePath = None,
    bootstrap: Bootstrap = None,
    topic: Topic = None,
) -> None:
    """Close a monitor's incident and start its evidence again."""
    found = load(config).find(monitor)
    if reason and len(reason) > MAX_REASON_CHARS:
        raise DpwatchError(f"--reason has {len(reason):,} characters, and the limit is {MAX_REASON_CHARS}")
    with contextlib.suppress(KeyError, OSError):  # a container's user may have no name
        by = by or getpass.getuser()
    request = resolve_request(found.name, time.time(), by and label(by), reason and excerpt(reason))
    if on_kafka(bootstrap, state, "--state"):
        from dpwatch.transports.kafka.requests import send_resolve
        from dpwatch.transports.kafka.topics import Topics

        topics = Topics.named(bootstrap, topic)
        send_resolve(topics, found.name, request)
        say(f"{label(found.name)}: the resolve is on {topics.samples}; its consumer applies it after earlier batches.")
        return
    with contextlib.closing(SqliteStore(state or default_path(config), create=False)) as store:
        embedded.hand_in(store, found, [request])
    say(f"{label(found.name)}: resolved; its evidence starts again.")

"""`dpwatch resolve`."""

import contextlib
from typing import Annotated

import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, StatePath, Topic, on_kafka
from dpwatch.cli.terminal import say
from dpwatch.config.config_file import load
from dpwatch.names import label
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports import embedded


def resolve(
    config: ConfigPath,
    monitor: Annotated[str, typer.Argument(metavar="MONITOR", help="Its name, as in the config or the alert.")],
    state: StatePath = None,
    bootstrap: Bootstrap = None,
    topic: Topic = None,
) -> None:
    """Clear a monitor's alarm and start its evidence again."""
    found = load(config).find(monitor)
    if on_kafka(bootstrap, state, "--state"):
        from dpwatch.transports.kafka.requests import send_resolve
        from dpwatch.transports.kafka.topics import Topics

        topics = Topics.named(bootstrap, topic)
        send_resolve(topics, found.name)
        say(f"{label(found.name)}: the resolve is on {topics.samples}; its consumer applies it after earlier batches.")
        return
    with contextlib.closing(SqliteStore(state or default_path(config), create=False)) as store:
        embedded.resolve(store, found)
    say(f"{label(found.name)}: resolved; its evidence starts again.")

"""The commands that keep running: `run`, `produce` and `consume`."""

import contextlib
import logging
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dpwatch.cli.options import Bootstrap, ConfigPath, Group, Listen, Only, StatePath, Topic, given, on_kafka, protect
from dpwatch.config.config_file import Config, load
from dpwatch.errors import DpwatchError
from dpwatch.exporters.board import Board
from dpwatch.exporters.server import DEFAULT_LISTEN, serving
from dpwatch.probing.reloading import Probes
from dpwatch.probing.sidecar import file_sink, forward, kafka_sink
from dpwatch.stores.sqlite import SqliteStore, default_path
from dpwatch.transports.embedded import Embedded

log = logging.getLogger("dpwatch")


def run(config: ConfigPath, listen: Listen = DEFAULT_LISTEN, state: StatePath = None, only: Only = None) -> None:
    """Probe and monitor on one machine, with a live page and /metrics."""
    stop, board, next_config = _start(config, only)
    probes, board.flags = Probes(board, next_config), given(state=state)
    with contextlib.closing(SqliteStore(state or default_path(config), create=True)) as store:
        embedded = Embedded(store, board)
        with serving(board, listen), probes:
            log.info("watching %d monitor(s), with state in %s", len(board.config.monitors), store.path)
            embedded.run(probes, stop)
    log.info("stopped")


def produce(
    config: ConfigPath,
    bootstrap: Bootstrap = None,
    topic: Topic = None,
    out: Annotated[str | None, typer.Option(metavar="FILE", help="Append to a file, or -, in place of Kafka.")] = None,
    windows: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Sample N windows a pair without pausing, then end.")
    ] = None,
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve the probes' metrics here.")] = None,
    only: Only = None,
) -> None:
    """Run the probes only, publishing to Kafka or a file."""
    stop, board, next_config = _start(config, only)
    probes = Probes(board, next_config, rounds=windows)
    if not on_kafka(bootstrap, out, "--out") and not out:
        raise DpwatchError("say where the batches go: --bootstrap HOST:PORT or --out FILE")
    protect(out or "", config)
    sink = file_sink(out) if out else kafka_sink(bootstrap, topic)
    with serving(board, listen) if listen else contextlib.nullcontext(), probes:
        log.info("probing %d monitor(s)", len(board.config.monitors))
        forward(probes, sink, board, stop, finite=windows is not None)


def consume(
    config: ConfigPath,
    bootstrap: Bootstrap = None,
    listen: Listen = DEFAULT_LISTEN,
    topic: Topic = None,
    group: Group = None,
    partitions: Annotated[int, typer.Option(min=1, metavar="N", help="If the topic has to be created.")] = 12,
    session_timeout: Annotated[
        float, typer.Option(min=1, max=240, metavar="SECONDS", help="Until a silent consumer's monitors move.")
    ] = 15,
    settle: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="How long all consumers must agree on a rollback.")
    ] = 30,
) -> None:
    """Monitor the batches on Kafka, with a live page and /metrics.

    More processes carry more monitors.
    """
    from dpwatch.transports.kafka import consume as loop
    from dpwatch.transports.kafka.session import Consumer
    from dpwatch.transports.kafka.topics import Topics

    stop, board, next_config = _start(config)
    topics, board.flags = Topics.named(bootstrap, topic, group), given(bootstrap=bootstrap, topic=topic)
    with serving(board, listen):
        loop.consume(Consumer(topics, board, stop, next_config, partitions, session_timeout, settle))
    log.info("stopped")


def _start(path: Path, only: list[str] | None = None) -> tuple[threading.Event, Board, Callable[[], Config | None]]:
    """The order to stop, the board, and a function that returns the config once after each SIGHUP, if it is good."""
    stop, reload = _set_by("SIGTERM", "SIGINT"), _set_by("SIGHUP")
    board = Board(load(path, only))

    def next_config() -> Config | None:
        if reload.is_set():
            reload.clear()
            try:
                return load(path, only)
            except DpwatchError as error:
                board.refuse_config(error)
        return None

    return stop, board, next_config


def _set_by(*signals: str) -> threading.Event:
    event = threading.Event()
    for number in [number for number in signal.Signals if number.name in signals]:
        # From a thread: the handler may interrupt `event.wait` while that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=event.set).start())
    return event

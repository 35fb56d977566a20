"""What one-off commands ask of Kafka."""

import contextlib
from collections.abc import Iterator

from kafka import KafkaAdminClient, errors

from dpwatch.config.config_file import Config
from dpwatch.errors import DpwatchError
from dpwatch.monitoring.monitor import Monitor
from dpwatch.stores.restore import restore
from dpwatch.transports.kafka.state_topic import read_snapshots
from dpwatch.transports.kafka.topics import Layout, Topics, describe
from dpwatch_probe.broker.clients import REQUEST_MS, Producer, connect


def send_resolve(topics: Topics, monitor: str, request: bytes) -> None:
    """Put a resolve among the monitor's batches. Returns once the broker has it."""
    with _errors(topics.samples):
        producer = connect(Producer, topics.bootstrap, max_block_ms=REQUEST_MS // 2)
        try:
            producer.await_topic(topics.samples)
            producer.send(topics.samples, request, monitor.encode()).get(2 * REQUEST_MS / 1000)
        finally:
            producer.discard()


def stored_monitors(topics: Topics, config: Config) -> list[Monitor]:
    """The config's monitors as the consumers last committed them."""
    with _errors(topics.state):
        with contextlib.closing(connect(KafkaAdminClient, topics.bootstrap)) as admin:
            [topic] = describe(admin, topics.state)
        if topic is None:
            raise DpwatchError(f"topic {topics.state} does not exist")
        homes = {name: Layout(len(topic["partitions"]), "").home(name) for name in config.monitors}
        stored = read_snapshots(topics, set(homes.values()))
    return [restore(config.monitors[name], stored[at].state(name), stored[at].source) for name, at in homes.items()]


@contextlib.contextmanager
def _errors(topic: str) -> Iterator[None]:
    try:
        yield
    except errors.KafkaError as error:
        raise DpwatchError(f"topic {topic} could not be used ({error})") from None
    except ConnectionError as error:
        raise DpwatchError(str(error)) from None

"""Creates the three topics, and says how those that exist fall short."""

import logging
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from kafka import errors
from kafka.admin import ConfigResource

from dpwatch.errors import DpwatchError
from dpwatch.transports.kafka.topics import Topics, describe

log = logging.getLogger("dpwatch")

_REPLICAS = 3
_MESSAGE_BYTES = 1_000_000
# Only closed segments are compacted, and a restore reads all the rest. These are the least that Confluent Cloud takes.
_SEGMENT_BYTES = 50 * 1024 * 1024
_SEGMENT_MS = 4 * 3600 * 1000
_REFUSALS = (errors.PolicyViolationError, errors.InvalidConfigurationError, errors.InvalidReplicationFactorError)


class _Wanted(NamedTuple):
    """A topic cannot work without `needed`, and works better with `preferred`."""

    name: str
    partitions: int
    needed: dict[str, str]
    preferred: dict[str, str]


def provide(topics: Topics, admin: Any, partitions: int) -> list[str]:
    """Create whichever topics are missing, and return warnings. Raises `DpwatchError` if state would not be safe."""
    replicas = min(_REPLICAS, len(admin.describe_cluster()["brokers"]))
    # One replica fewer than there are, so that writes go on while a broker restarts.
    kept, safe = {"cleanup.policy": "delete"}, {"min.insync.replicas": str(max(1, replicas - 1))}
    # The broker's clock dates each batch, so a producer with a wrong one looks neither stale nor fresh.
    samples = _Wanted(topics.samples, partitions, kept, safe | {"message.timestamp.type": "LogAppendTime"})
    segments = {"segment.bytes": str(_SEGMENT_BYTES), "segment.ms": str(_SEGMENT_MS)}
    count = len(_ensure(admin, samples, replicas))
    state = _Wanted(topics.state, count, {"cleanup.policy": "compact"}, safe | segments)

    warnings = []
    for wanted in (samples, state, _Wanted(topics.dead_letters, 1, kept, safe)):
        found, configs = _ensure(admin, wanted, replicas), _configs(admin, wanted.name)
        if wanted is state:
            _check_compaction(state.name, configs)
        warnings += [f"topic {wanted.name} has {fault}" for fault in _shortfalls(wanted, found, configs, replicas)]
    if count != partitions:
        warnings.append(
            f"topic {topics.samples} has {count} partition(s), not the {partitions} of --partitions, so at most "
            f"{count} consumer(s) can work. Do not add any; docs/kafka.md says how to get more"
        )
    return warnings


def _ensure(admin: Any, wanted: _Wanted, replicas: int) -> list[dict[str, Any]]:
    """The topic's partitions."""
    for attempt in range(50):
        if topic := describe(admin, wanted.name)[0]:
            return list(topic["partitions"])
        if attempt == 0:
            _create(admin, wanted, replicas)
        time.sleep(0.1)
    raise ConnectionError(f"topic {wanted.name} has not appeared")


def _create(admin: Any, wanted: _Wanted, replicas: int) -> None:
    """Ask for less each time that the cluster refuses, down to its own defaults."""
    name, needed = wanted.name, wanted.needed
    for factor, configs in ((replicas, needed | wanted.preferred), (replicas, needed), (-1, needed)):
        new = {name: {"num_partitions": wanted.partitions, "replication_factor": factor, "configs": configs}}
        [answer] = admin.create_topics(new, raise_errors=False)["topics"]
        kind = errors.for_code(answer["error_code"])
        if kind is errors.NoError:
            log.info("created topic %s", name)
        if kind in (errors.NoError, errors.TopicAlreadyExistsError):  # the latter if another consumer was quicker
            return
        cause = f"Kafka refused to create topic {name}: {answer.get('error_message') or kind.message}"
        if issubclass(kind, errors.RetriableError | errors.NotControllerError):
            raise ConnectionError(cause)
        if kind not in _REFUSALS:
            break
    raise DpwatchError(f"{cause.rstrip('.')}. docs/kafka.md lists the topics, to create them yourself, and the ACLs")


def _configs(admin: Any, name: str) -> dict[str, str]:
    """Empty without the DescribeConfigs ACL: the client library drops the refusal."""
    for _ in range(10):  # a new topic takes a moment to reach every broker
        [described] = admin.describe_configs([ConfigResource("TOPIC", name)], config_filter="all").values()
        if described[name]:
            break
        time.sleep(0.1)
    return {key: entry["value"] for key, entry in described[name].items() if entry["value"] is not None}


def _check_compaction(name: str, configs: dict[str, str]) -> None:
    """A state topic that expires its records would forget a latched alarm."""
    if (policy := configs.get("cleanup.policy")) is None:
        raise DpwatchError(f"Kafka does not say whether topic {name} is compacted; grant DescribeConfigs on it")
    if policy != "compact":
        raise DpwatchError(f"topic {name} has cleanup.policy={policy} and would lose state; set it to compact")


def _shortfalls(wanted: _Wanted, found: list[dict[str, Any]], configs: dict[str, str], replicas: int) -> Iterator[str]:
    if (fewest := min(len(partition["replica_nodes"]) for partition in found)) < replicas:
        yield f"{fewest} replica(s), not {replicas}: reassign its partitions, or losing a broker may lose it"
    if (in_sync := int(configs.get("min.insync.replicas", 1))) >= fewest > 1:
        yield f"min.insync.replicas={in_sync}, so any broker's restart stops its writes; set it to {fewest - 1}"
    for key, value in (wanted.needed | wanted.preferred | {"max.message.bytes": str(_MESSAGE_BYTES)}).items():
        actual = configs.get(key, value)
        if not value.isdigit():
            worse = actual != value
        else:
            worse = int(actual) > int(value) if key.startswith("segment.") else int(actual) < int(value)
        if worse and not (key == "min.insync.replicas" and int(value) >= fewest):
            yield f"{key}={actual}; set it to {value} (docs/kafka.md says why)"

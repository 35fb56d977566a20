"""A cluster that refuses things."""

import pytest
from kafka import errors

from dpwatch.errors import DpwatchError
from dpwatch.transports.kafka.consume import _raise_if_refused
from tests.rigs.batches import laplace_lines
from tests.rigs.brokers import create_topic, publish
from tests.rigs.consumers import CONFIG, windows


@pytest.fixture
def consume(processes, write, hosted):
    def consume(topic, user="watcher", *more):
        flags = ["--topic", topic, "--partitions", 1, *more]
        return processes.dpwatch("consume", write("m.toml", CONFIG), *flags, env=hosted.login(user))

    return consume


def grant_the_documented_acls(hosted, topic, but=None):
    group = topic.removesuffix(".samples")
    create_topic(hosted.address, topic)
    create_topic(hosted.address, f"{group}.state", cleanup_policy="compact")
    create_topic(hosted.address, f"{group}.dead-letters")
    rights = {
        "samples": ("READ", "TOPIC", topic),
        "group": ("READ", "GROUP", group),
        "read state": ("READ", "TOPIC", f"{group}.state"),
        "write state": ("WRITE", "TOPIC", f"{group}.state"),
        "configs": ("DESCRIBE_CONFIGS", "TOPIC", f"{group}.state"),
        "dead letters": ("WRITE", "TOPIC", f"{group}.dead-letters"),
        "transactions": ("WRITE", "TRANSACTIONAL_ID", f"{group}-"),
    }
    hosted.grant(*(right for name, right in rights.items() if name != but), ("DESCRIBE", "TOPIC", group))
    publish(hosted.address, topic, [("m", each) for each in [b"not a batch", *laplace_lines([1])]])


def test_the_documented_acls_are_enough(consume, hosted, topic):
    grant_the_documented_acls(hosted, topic)
    windows(consume(topic, "guest"), 1)


@pytest.mark.parametrize("missing", ["samples", "group", "read state", "write state", "dead letters", "transactions"])
def test_a_missing_acl_ends_it(consume, hosted, topic, missing):
    grant_the_documented_acls(hosted, topic, but=missing)
    consumer = consume(topic, "guest")
    assert consumer.popen.wait(90) == 2
    assert "Kafka denied access" in consumer.log


def test_a_state_topic_whose_settings_are_hidden_is_not_trusted(consume, hosted, topic):
    grant_the_documented_acls(hosted, topic, but="configs")
    consumer = consume(topic, "guest")
    assert consumer.popen.wait(90) == 2
    assert "grant DescribeConfigs" in consumer.log


def test_fits_a_policy_of_50_mib_segments(consume, topic):
    assert "WARNING" not in consume(topic).ready().log


def test_does_without_the_tuning_that_a_policy_forbids(consume, topic):
    assert "has segment.bytes=1073741824" in consume(f"untuned-{topic}").ready().log


def test_a_policy_that_allows_nothing_ends_it_with_the_brokers_words(consume, topic):
    consumer = consume(f"forbidden-{topic}")
    assert consumer.popen.wait(90) == 2
    assert "ask the platform team" in consumer.log


def test_a_session_timeout_that_the_broker_refuses_ends_it(consume, topic):
    consumer = consume(topic, "watcher", "--session-timeout", 3)
    assert consumer.popen.wait(90) == 2
    assert "Kafka refused --session-timeout" in consumer.log


def test_a_refusal_that_the_client_only_quotes_ends_it_too():
    """Without Read on the samples, this comes if the first commit is quicker than the first fetch."""
    quoted = errors.KafkaError(f"Unexpected error in TxnOffsetCommitResponse: {errors.TopicAuthorizationFailedError()}")
    with pytest.raises(DpwatchError, match="Kafka denied access"):
        _raise_if_refused(quoted)

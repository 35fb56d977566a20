"""What runs inside a service. The names below and `dpwatch_probe.mechanisms` are public; the rest may change."""

from typing import TYPE_CHECKING

from dpwatch_probe.lazy import on_first_use

__all__ = [
    "Canaries",
    "CommandMechanism",
    "FileSink",
    "HttpMechanism",
    "KafkaSink",
    "Pair",
    "Probe",
    "Sink",
    "TrainingCanaries",
    "Unavailable",
]

if TYPE_CHECKING:
    from dpwatch_probe.calling.command import CommandMechanism
    from dpwatch_probe.calling.http import HttpMechanism
    from dpwatch_probe.calling.sampler import Pair, Unavailable
    from dpwatch_probe.canaries.in_job import Canaries
    from dpwatch_probe.canaries.training import TrainingCanaries
    from dpwatch_probe.probe import Probe
    from dpwatch_probe.sending.file import FileSink
    from dpwatch_probe.sending.kafka import KafkaSink
    from dpwatch_probe.sending.sink import Sink
else:
    __getattr__, __dir__ = on_first_use(
        globals(),
        CommandMechanism="calling.command",
        HttpMechanism="calling.http",
        Pair="calling.sampler",
        Unavailable="calling.sampler",
        Canaries="canaries.in_job",
        TrainingCanaries="canaries.training",
        Probe="probe",
        FileSink="sending.file",
        KafkaSink="sending.kafka",
        Sink="sending.sink",
    )

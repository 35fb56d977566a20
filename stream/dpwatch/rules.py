"""Everything in a monitor's config that bears on its verdict."""

import dataclasses
import functools
import hashlib
from typing import Any, Literal, TypeAlias

import msgspec

from dpwatch.claims import Claim
from dpwatch.outputs.events import Event, EventCounter
from dpwatch.outputs.values import Path

DetectorName: TypeAlias = Literal["betting", "retidp", "naive"]

DIRECTIONS = ("forward", "reverse")
"""Forward tests whether an event is too likely on x; reverse swaps x and x′."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rules:
    """The claim and how it is watched. Fields are the config keys of the same names."""

    claim: Claim
    parts: tuple[tuple[str, Claim], ...] = ()
    """A claim for each named part of the output, tested beside the whole claim and under the same α."""
    samples: int = 750
    events: tuple[Event, ...] = ()
    discover: bool = False
    float_bits: bool = False
    bits_apart: bool = False
    """`float_bits` was not given. The bits of floats are then tested with an α of their own, and never convict."""
    both_directions: bool = True
    detector: DetectorName = "betting"
    alpha: float = 0.05
    horizon: int = 100
    yearly: bool = False
    """`horizon` was not given. It then stands for a year of the batches' own time, however many windows that brings."""
    beta: float = 0.25
    ignore: tuple[Path, ...] = ()
    pairs: tuple[str, ...] = ()
    """The pairs that the config names. Batches may bring others."""
    one_shot: bool = False
    """An audit: the mechanism does not change, so nothing is forgotten."""
    canaries: bool = False
    """The monitor takes the releases of a job, and no batches."""
    independent: bool = False
    """The user says that the job draws each group's noise separately."""

    @property
    def directions(self) -> int:
        return 2 if self.both_directions else 1

    @functools.cached_property
    def by_part(self) -> dict[str, "Rules"]:
        """The rules for each part's outputs. Declared events look only at the whole."""
        return {
            name: dataclasses.replace(
                self, claim=claim, parts=(), events=(), ignore=(), discover=True, bits_apart=False
            )
            for name, claim in self.parts
        }

    def of_part(self, name: str | None) -> "Rules":
        """None stands for the whole."""
        return self if name is None else self.by_part[name]

    @functools.cached_property
    def shares(self) -> dict[str | None, float]:
        """Of the money: half for the whole claim, under None, and half for its parts."""
        return {None: 0.5 if self.parts else 1.0} | {name: 0.5 / len(self.parts) for name, _ in self.parts}

    def fewest_calls(self) -> float:
        """That could refute any of the claims in an audit."""
        return min(self.of_part(name).claim.fewest_calls(1 / self.alpha) for name in self.shares)

    @functools.cached_property
    def titles(self) -> tuple[str, ...]:
        """What each declared event is called in labels and traces."""
        return tuple(event.title for event in self.events)

    @functools.cached_property
    def counter(self) -> EventCounter:
        return EventCounter(self.events)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Differs between rules whose evidence cannot be carried over. Stored in state, so its recipe is fixed."""
        later: dict[str, Any] = self.claim.keys | ({"ignore": sorted(self.ignore, key=repr)} if self.ignore else {})
        later |= {key: True for key in ("canaries", "independent") if getattr(self, key)}
        later |= {"parts": {name: claim.keys for name, claim in self.parts}} if self.parts else {}
        numbers = [float(number) for number in (later.pop("epsilon", 0), later.pop("delta", 0), self.alpha, self.beta)]
        switches = [self.discover, self.float_bits, self.both_directions, self.detector]
        events = [msgspec.structs.replace(event, name=None) for event in self.events]
        recipe = [numbers, self.samples, self.horizon, switches, events, *[later] * bool(later)]
        return hashlib.sha256(msgspec.json.encode(recipe, order="sorted")).hexdigest()[:16]

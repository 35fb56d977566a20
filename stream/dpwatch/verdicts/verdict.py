"""What an audit, a release or a monitor has shown. Logic reads these fields; `text` and `record` only say them."""

import dataclasses
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import msgspec

from dpwatch.claims import Claim, stated

CauseKind: TypeAlias = Literal[
    "copy",
    "no_clip",
    "input_order",
    "output_order",
    "pandas_index",
    "shared_noise",
    "exact_total",
    "overlapping",
    "no_noise",
    "reused_noise",
    "too_little_noise",
    "too_much_sensitivity",
    "gaussian_noise",
    "noise_share",
    "reported",
]


class Cause(msgspec.Struct, frozen=True):
    """A guess at why a claim is broken. `text.CAUSES` shows what each kind's `subject` and `figures` are."""

    kind: CauseKind
    subject: str = ""
    figures: tuple[float, ...] = ()


class Excess(msgspec.Struct, frozen=True):
    """A Rényi divergence of some order, give or take `margin`, and the claim's cap on it."""

    order: float
    value: float
    margin: float
    cap: float


class Proof(msgspec.Struct, kw_only=True, frozen=True):
    """What lies behind a conviction. Figures that come in twos are on x, then on x′."""

    pair: str
    window: int
    """When it was complete, in the verdict's steps. 0 for a release that was judged by itself."""
    claim_keys: dict[str, Any]
    event: str
    version: str = ""
    toml: str | None = None
    direction: str = "forward"
    rates: tuple[float, float] = (0.0, 0.0)
    """The event's, in recent calls. Both are 0 where no single event is accused."""
    ranges: tuple[tuple[float, float], ...] = ()
    """Where each true rate may lie."""
    hits: tuple[int, int] = (0, 0)
    samples: int = 0
    """In a monitor's latest window, `hits` of these outputs a side were in the event."""
    divergence: Excess | None = None
    cause: Cause | None = None
    notes: tuple[str, ...] = ()
    """An account of canaries, or the sentences of an alarm that an earlier release stored."""
    canaries: bool = False
    """`pair` is then the kind of canary."""
    part: str | None = None
    """The part whose claim is in `claim_keys`, unless that is the whole claim."""

    @property
    def claim(self) -> Claim:
        """The one that it refuted."""
        return stated(self.claim_keys)


class Part(NamedTuple):
    """A named part of the output, its claim, and what it really spends at least, in that claim's unit."""

    name: str
    claim: Claim
    lower_bound: float = 0.0

    @property
    def share(self) -> float:
        """The bound as a share of the claim. Any bound fills a claim of 0."""
        return self.lower_bound / self.claim.amount if self.claim.amount else float(self.lower_bound > 0)


class Difference(NamedTuple):
    """An event's rates on the two inputs, and their gap as a share of the largest that the claim allows, up to 1."""

    high: float
    low: float
    share: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Verdict:
    """A violation if it has a `proof`. Otherwise none if it has a `problem`, and else a pass."""

    claimed: Claim
    proof: Proof | None = None
    problem: str | None = None
    windows: int = 0
    calls: int | None = None
    """None for a monitor, which counts only `windows`."""
    canaries: bool = False
    """`calls` and `windows` then count releases."""
    rehearsal: bool = False
    """Those releases are runs on made-up rows."""
    pairs: tuple[str, ...] = ()
    """The names of those that were bet on."""
    inputs: tuple[str, ...] = ()
    """The guilty pair in words, where it may be shown."""
    lower_bound: float = 0.0
    """What is really spent, at least, in the claim's unit."""
    parts: tuple[Part, ...] = ()
    untested: tuple[str | None, ...] = ()
    """In a pass, the parts whose claims are too large for these calls to refute. None stands for the whole claim."""
    difference: Difference | None = None
    """In a pass, the largest between the sides that is more than chance."""
    reach: float | None = None
    """In a pass, about what plain noise must spend for these calls to convict it 9 times in 10."""
    declared_only: bool = False
    float_leak: str | None = None
    """The proof in words that the low bits of floats give the input away. It does not convict."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """What a reader should know about the calls."""

    @property
    def alarm(self) -> bool:
        return self.proof is not None

    @property
    def claim(self) -> str:
        return str(self.claimed)

    @property
    def step(self) -> str:
        """What `calls` counts, or in a monitor `windows`."""
        return "run" if self.rehearsal else "release" if self.canaries else "window" if self.calls is None else "call"

    @property
    def event(self) -> str | None:
        return self.proof.event if self.proof else None

    @property
    def part(self) -> str | None:
        """The name of the part that was convicted."""
        return self.proof.part if self.proof else None

    @property
    def epsilon_lower(self) -> float | None:
        """`lower_bound` if the claim is stated as (ε, δ), else None."""
        return self.lower_bound if "epsilon" in self.claimed.keys else None

    def with_notes(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

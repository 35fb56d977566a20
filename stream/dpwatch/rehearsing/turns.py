"""How the kinds of canary take turns by run, and which accounts each run is bet in.

A sound job clips some kinds back to a person at the limits, so their runs also show too little noise, and all of these
add up in one account. Each kind past the limits has its own as well, or the runs between its turns would lose it all.
"""

from collections.abc import Collection

import msgspec

from dpwatch_probe.canaries.design import LIMITS, OUTLIER, ROWS
from dpwatch_probe.canaries.release import Tally

CLIPPED_BACK = (LIMITS, ROWS, OUTLIER)
_STAKE = 0.08  # of an audit's money, for each kind past the limits


def kind_in(turn: int, kinds: Collection[str]) -> str:
    """The kinds that tell little of the noise get every third run between them, and one alone every fourth."""
    usual, rare = (
        [kind for kind in kinds if kind in CLIPPED_BACK],
        [kind for kind in kinds if kind not in CLIPPED_BACK],
    )
    rounds, place = divmod(turn, every := 3 if len(rare) > 1 else 4)
    if rare and place == every - 1:
        return rare[rounds % len(rare)]
    return usual[(turn - rounds * bool(rare)) % len(usual)]


def accounted(tallies: list[Tally], kind: str) -> list[Tally]:
    """A run's tallies, once for each account."""
    accounts = dict.fromkeys([LIMITS, kind] if kind in CLIPPED_BACK else [kind])
    return [msgspec.structs.replace(tally, kind=account) for account in accounts for tally in tallies]


def stakes(kinds: Collection[str]) -> dict[str, float]:
    """How an audit shares its money among those accounts."""
    return dict.fromkeys(kinds, _STAKE) | {LIMITS: 1 - _STAKE * (len(kinds) - 1)}

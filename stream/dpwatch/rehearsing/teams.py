"""Canaries with too many groups. Every place is taken, so such a person takes those of a *team*, which has one coin."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from dpwatch_probe.canaries.design import CAUSES, GROUPS, GROUPS_TIMES
from dpwatch_probe.canaries.lessons import Deal, Lessons, Taken

_FEWEST_TEAMS = 6


def teams_of(canaries: int) -> NDArray[np.int64]:
    """The team of each canary. None has more than `GROUPS_TIMES`."""
    return np.arange(canaries) * max(-(-canaries // GROUPS_TIMES), _FEWEST_TEAMS) // canaries


def teamed(deal: Deal) -> Deal:
    """Each team has the coin of its first canary."""
    assert deal.coins is not None
    teams = teams_of(len(deal.coins))
    return Deal(deal.people, deal.coins[teams.searchsorted(teams)], GROUPS)


def take_teams(lessons: Lessons, deal: Deal, output: object, rng: np.random.Generator) -> Taken:
    """Give it a copy of the `lessons`, which it changes so that a team's numbers all follow one canary."""
    assert deal.coins is not None
    teams = teams_of(len(deal.coins))
    if predictor := lessons._learned.predictor:
        predictor.canaries, predictor.followers.owner = int(teams[-1]) + 1, teams[predictor.followers.owner]
    firsts = np.unique(teams, return_index=True)[1]
    taken = lessons.take(Deal(deal.people[firsts], deal.coins[firsts], GROUPS), output, rng)
    tallies = [msgspec.structs.replace(each, cause=CAUSES[GROUPS]) for each in taken.tallies]
    return taken._replace(tallies=tallies, seen=taken.seen * len(teams) // len(firsts))

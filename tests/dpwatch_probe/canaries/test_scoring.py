"""With no formula for the job, a score tells the coins about as well as the ideal one, and blames the right thing."""

import numpy as np
import pytest
from scipy import stats

from dpwatch_probe import Canaries
from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.design import LIMITS
from dpwatch_probe.canaries.scoring import Scoring

X = [{"user": "u", "page": "p", "seconds": 0.0}, {"user": "u", "page": "p", "seconds": 60.0}]
CANARIES = Canaries("m", x=X, unit="user", group="page", groups=2, ballast=1, count=4000, seed=0)._set
BALLAST = 1


def auc(coins, scores):
    return stats.mannwhitneyu(scores[coins], scores[~coins]).statistic / coins.sum() / (~coins).sum()


@pytest.mark.parametrize("hidden", [False, True], ids=["all groups", "a threshold"])
@pytest.mark.parametrize(
    ("noise", "decimals"), [(1, None), (0.7, 0), (0.3, None), (0.3, 2), (0.3, 0), (0.1, 2), (0, 0)]
)
@pytest.mark.parametrize("law", ["normal", "laplace"])
def test_a_score_is_near_the_ideal_one(law, noise, decimals, hidden):
    design, coins, rng = CANARIES.key.design, CANARIES.key.coins(), np.random.default_rng(0)
    count, people = design.kinds[0].count, np.zeros(design.all_groups)
    people[: 2 * count] = coins[:count].repeat(2)
    for crowd in design.crowds:
        people[design.groups_of(crowd.blocks)] = crowd.people
    noisy = people[:, None] + 2 * noise * getattr(rng, law)(size=(len(people), 2))
    columns = noisy * [1, 60] + [BALLAST, 0]
    columns = columns if decimals is None else columns.round(decimals)
    shown = columns[:, 0] >= (BALLAST - 2 * noise if hidden else -np.inf)
    pages = np.array(CANARIES.naming.groups(range(len(people))))
    release = {"page": pages[shown].tolist(), "views": columns[shown, 0], "seconds": columns[shown, 1]}

    [found] = [each for each in Scoring(frames.traced(release, CANARIES.traces())).scores() if each.kind.name == LIMITS]
    read = (columns - [BALLAST, 0]) / [1, 60] - 0.5
    odds = np.where(shown, (read if law == "normal" else read.clip(-0.5, 0.5)).sum(1), np.nan)
    odds[~shown] = np.nanquantile(odds, 0.1)
    ideal = auc(coins[:count], odds[: 2 * count].reshape(-1, 2).sum(1))
    assert 1 - auc(coins[:count], np.nan_to_num(found.scores, nan=-1)) <= 1.15 * (1 - ideal) + 0.002
    assert ("too little noise" if noise else "has no noise") in found.cause

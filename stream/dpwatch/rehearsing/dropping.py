"""Why nothing in a release follows the canaries, as far as the release and the config can tell."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dpwatch.names import label
from dpwatch.rehearsing.cast import Cast
from dpwatch_probe.canaries.design import LIMITS, listed
from dpwatch_probe.canaries.traits import DATE, Recipe
from dpwatch_probe.reading.results import to_output

_NAMED = 4  # columns


def likely_cause(output: Any, recipe: Recipe, cast: Cast) -> str:
    """`output` is that of a run with crowds of up to twice the ballast."""
    if output is None:
        return "the job gave nothing; is a `return` missing?"
    over, unit, row = listed(recipe.keys.over), recipe.unit, cast.traits.rows[LIMITS][0]
    kept = [name for name in row if name not in (*over, unit)]
    dates = [name for name in kept if isinstance(row[name], datetime.date) or DATE.match(str(row[name]))]
    causes = []
    if unit and not recipe.keys.people:
        causes.append(
            f"a join on {_names([unit])} finds nobody, as its ids are made up "
            "(`canaries.people` makes the other table too)"
        )
    if dates:
        causes.append(f"a filter drops the date in {_names(dates)}, which is that of the sample's first row")
    elif kept:
        causes.append(f"a filter drops their values of {_names(kept)}, which come from the first row and the domain")
    causes.append(f"the job does not know their values of {_names(over)}")
    if (largest := max(_sizes(to_output(output)), default=None)) is None:
        seen = "it has no numbers"
        causes.append(f"a threshold lies above {2 * cast.ballast:,} people (raise `ballast`)")
    elif not largest:
        seen = "its numbers are all 0"
    else:
        seen = "it has numbers of other kinds"
        causes.append("the job reads other data than its input")
        causes.append(f"the noise hides {cast.ballast:,} people (raise `ballast`)")
    return f"{seen}. Likely causes, in order: {'; '.join(causes)}"


def _sizes(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _sizes(item)
    elif isinstance(value, int | float | np.number):
        yield abs(value)


def _names(columns: list[str]) -> str:
    return ", ".join(f"'{label(name)}'" for name in columns[:_NAMED]) + " and others" * (len(columns) > _NAMED)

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
_JOIN = "a join on {} finds nobody, as the ids are made up (`canaries.people` makes the other table too)"


def likely_cause(outputs: list[Any], recipe: Recipe, cast: Cast) -> str:
    """`outputs` are those of the last runs that taught. The answer names columns, and never a value."""
    if outputs[-1] is None:
        return "the job gave nothing; is a `return` missing?"
    *before, output = map(to_output, outputs)
    over, unit, row = listed(recipe.keys.over), recipe.unit, cast.traits.rows[LIMITS][0]
    kept = [name for name in row if name not in (*over, unit)]
    dates = [name for name in kept if isinstance(row[name], datetime.date) or DATE.match(str(row[name]))]
    dropped = [
        *[f"a filter drops their date in {_names(dates)}, which is that of the sample's first row"] * bool(dates),
        *[_JOIN.format(_names([unit or ""]))] * bool(unit and not recipe.keys.people),
        *[f"a filter drops their values of {_names(kept)}, from the first row or the domain"]
        * bool(kept and not dates),
        f"the job does not know their values of {_names(over)}",
    ]
    if (largest := max(_sizes(output), default=None)) is None:
        seen, causes = "is empty", [*dropped, f"a threshold lies above {cast.ballast:,} people (raise `ballast`)"]
    elif not largest:
        seen, causes = "holds only zeros", dropped
    elif before == [output]:
        seen, causes = "never changes", ["the job reads other data than its input, or keeps an old result", *dropped]
    else:
        merged = f"each number mixes several values of {_names(over)} (list one value for each)"
        noisy = f"the noise hides {cast.ballast:,} people (raise `ballast`)"
        seen, causes = "changes, but not with them", [*dropped, merged, noisy]
    return f"the release {seen}. Likely causes, in order: {'; '.join(causes)}"


def _sizes(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _sizes(item)
    elif isinstance(value, int | float | np.number):
        yield abs(value)


def _names(columns: list[str]) -> str:
    return ", ".join(f"'{label(name)}'" for name in columns[:_NAMED]) + " and others" * (len(columns) > _NAMED)

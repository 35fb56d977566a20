"""Why nothing in a release follows the canaries, as far as the release and the config can tell."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dpwatch.names import label
from dpwatch.rehearsing.cast import Cast
from dpwatch_probe.canaries.design import LIMITS, listed
from dpwatch_probe.canaries.release_traces import Traces
from dpwatch_probe.canaries.traits import DATE, Recipe, Traits
from dpwatch_probe.reading.results import to_output

_NAMED = 4  # columns


def likely_cause(outputs: list[Any], recipe: Recipe, cast: Cast) -> str:
    """`outputs` are those of the last runs that taught. The answer names columns, and never a value."""
    if outputs[-1] is None:
        return "the job gave nothing; is a `return` missing?"
    *before, output = map(to_output, outputs)
    over = listed(recipe.keys.over)
    join = "" if recipe.keys.people else "`canaries.people` makes the other table too"
    dropped = [*_droppers(cast.traits, over, join), f"the job does not know their values of {_names(over)}"]
    if (any_set := max(_nonzero(output), default=None)) is None:
        seen, causes = "is empty", [*dropped, f"a threshold lies above {cast.ballast:,} people (raise `ballast`)"]
    elif not any_set:
        seen, causes = "holds only zeros", dropped
    elif before == [output]:
        seen, causes = "never changes", ["the job reads other data than its input, or keeps an old result", *dropped]
    else:
        merged = f"each number mixes several values of {_names(over)} (list one value for each)"
        noisy = f"the noise hides {cast.ballast:,} people (raise `ballast`)"
        seen, causes = "changes, but not with them", [*dropped, merged, noisy]
    return f"the release {seen}. Likely causes, in order: {'; '.join(causes)}"


def likely_cause_if_planted(traces: Traces, traits: Traits) -> str | None:
    """The largest crowds pass any usual threshold, so they tell one from a job that drops every planted row."""
    design = traces.design
    if traces.appeared[: design.groups_of(design.crowds[0].blocks).start].any():
        return None
    if traces.appeared.any():
        return f"only crowds got through, so a threshold lies above {design.ballast:,} people: raise `ballast`"
    causes = _droppers(traits, design.group, "rehearse the job, with `canaries.over` and `canaries.people`")
    causes.append(f"the job keeps a fixed list of {_names(design.group)} (rehearse it, with `canaries.over`)")
    return (
        f"not even a crowd of {design.crowds[-1].people} got through, so more `ballast` is unlikely to help. "
        f"Likely causes, in order: {'; '.join(causes)}"
    )


def _droppers(traits: Traits, keys: list[str], cure_for_join: str) -> list[str]:
    """The filters and joins that made-up people could fail."""
    [row], unit = traits.rows[LIMITS], traits.unit
    kept = [name for name in row if name not in (*keys, unit)]
    dates = [name for name in kept if isinstance(row[name], datetime.date) or DATE.match(str(row[name]))]
    causes = [f"a filter drops their date in {_names(dates)}, which is that of the sample's first row"] * bool(dates)
    if unit and cure_for_join:
        causes.append(f"a join on {_names([unit])} finds nobody, as the ids are made up ({cure_for_join})")
    if others := [name for name in kept if name not in dates]:
        causes.append(f"a filter drops their values of {_names(others)}, which come from the first row or the domain")
    return causes


def _nonzero(value: Any) -> Iterator[bool]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _nonzero(item)
    elif isinstance(value, int | float | np.number):
        yield bool(value)


def _names(columns: list[str]) -> str:
    return ", ".join(f"'{label(name)}'" for name in columns[:_NAMED]) + " and others" * (len(columns) > _NAMED)

"""Input keys that are allowed, but are often not what was meant."""

import itertools
import math
import re

from dpwatch.config.inputs import Inputs
from dpwatch.config.pairs import Loaded
from dpwatch.inputs.describing import alike
from dpwatch.inputs.domain import BY_PERSON
from dpwatch.inputs.layouts import Layout, layout_of
from dpwatch.names import label

_PEOPLE = (
    "user|person|customer|client|member|account|patient|device|visitor|subscriber|employee|student|household|privacy"
)
_ID = re.compile(
    rf"(.*[ _.-])?(({_PEOPLE})[ _.-]?(id|key|name|no|number|uuid|hash)?|uid|e-?mail)|id|uuid", re.IGNORECASE
)


def doubts(inputs: Inputs, loaded: Loaded) -> list[str]:
    keys = inputs.keys
    found = [
        f"x and x_prime of pair '{label(pair.name)}' are the same, so nothing can be found"
        for pair in loaded.pairs
        if alike(pair)
    ]
    if keys.neighbours in BY_PERSON and keys.unit is None:
        layout = loaded.space.layout if loaded.space else layout_of(keys.x)
        if (index := _id_column(layout)) is not None:
            title = layout.title(index)
            found.append(
                f"column '{title}' looks like a user id, but there is no `unit`, so only single rows are moved; "
                f"if the claim is for whole users, add unit = {title if title.isdigit() else repr(title)}"
            )
    if keys.neighbours and keys.bounds and all(map(math.isfinite, keys.bounds)):
        low, high = keys.bounds
        found.append(
            "no input goes outside `bounds`, so a fault in clipping cannot show; if the mechanism clips, "
            f"say domain = {{ min = {low:g}, max = {high:g}, beyond = true }} in their place"
        )
    return found


def _id_column(layout: Layout) -> int | None:
    """One that is named like an id; or in rows without names, a first column by which they are grouped."""
    for index, column in enumerate(layout.columns):
        if any(map(_ID.fullmatch, column.names)):
            return index
    if len(layout.columns) < 2 or layout.title(0) != "0" or layout.columns[0].type.kind not in ("integer", "text"):
        return None
    runs = [cell for cell, _ in itertools.groupby(row[0] for row in layout.rows)]
    return 0 if 2 < len(runs) == len(set(runs)) < len(layout.rows) else None

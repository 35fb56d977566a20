"""The places that a sample's outputs have, as features."""

from dpwatch.arrays import Floats
from dpwatch.outputs.features import Feature
from dpwatch.outputs.table import Places as Places
from dpwatch.outputs.table import Table


def places_of(table: Table) -> Places:
    return table.places


def leaves(table: Table) -> tuple[list[Feature], Floats]:
    """Every place that holds numbers, and their matrix."""
    grids = table.places.grids
    return [feature for grid in grids for feature in grid.features()], table.matrix(grids)

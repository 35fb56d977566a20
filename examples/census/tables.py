"""Three tables over the fifty states, at ρ = 0.5 for each household.

    python tables.py households.csv release/

The housing units come from a public list (made up here), so they are exact. Occupied and vacant units add up to them.
Counts are whole numbers, and never negative. Each table has its own share of ρ, and reads no other table's noise.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

SHARES = {"occupancy": 0.25, "tenure": 0.125, "size": 0.125}
CATEGORIES = {"tenure": ["owned", "rented"], "size": [1, 2, 3, 4]}
UNITS = pd.read_csv(Path(__file__).with_name("housing_units.csv"), index_col="state")["units"]
FAULTS = ["whole-budget", "exact-vacancy"]

rng = np.random.default_rng()


def release(households, fault=None):
    def noisy(counts, table):
        rho = sum(SHARES.values()) if fault == "whole-budget" else SHARES[table]
        return (counts + rng.normal(0, (2 * rho) ** -0.5, counts.shape)).round().clip(lower=0).astype(int)

    households = households.assign(size=households["size"].clip(1, 4))
    counted = households["state"].value_counts().reindex(UNITS.index, fill_value=0)
    occupied = noisy(counted, "occupancy").clip(upper=UNITS)
    vacant = UNITS - (counted if fault == "exact-vacancy" else occupied)
    tables = {"occupancy": pd.DataFrame({"units": UNITS, "occupied": occupied, "vacant": vacant}).reset_index()}
    for column, values in CATEGORIES.items():
        cells = pd.MultiIndex.from_product([UNITS.index, values], names=["state", column])
        counts = households.value_counts(["state", column]).reindex(cells, fill_value=0)
        tables[column] = noisy(counts, column).reset_index(name="households")
    return tables


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("households")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fault", choices=FAULTS)
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    for name, table in release(pd.read_csv(arguments.households), arguments.fault).items():
        table.to_csv(arguments.folder / f"{name}.csv", index=False)

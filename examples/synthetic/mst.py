"""Synthetic people from dpmm's MST, at ρ = 0.5. dpmm pins an old NumPy, so install it in a venv of its own.

    python mst.py people.csv synthetic.csv

`--noise 0.25` is a fault.
"""

import argparse

import pandas as pd
from dpmm.models.mst import MSTGM

SIZES = {"region": 50, "age_band": 4, "employed": 2}  # each column holds codes from 0
EPSILON, DELTA = 5.2, 1e-6  # which dpmm turns into a ρ just under 0.5
ROWS = 100_000


def synthesise(people, noise=1.0):
    model = MSTGM(epsilon=EPSILON, delta=DELTA, domain=SIZES, n_iters=300, compress=False, n_jobs=1)
    model.generator.sigma *= noise
    model.fit(people)
    return model.generate(n_records=ROWS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("people")
    parser.add_argument("out")
    parser.add_argument("--noise", type=float, default=1.0)
    arguments = parser.parse_args()
    synthesise(pd.read_csv(arguments.people), arguments.noise).to_csv(arguments.out, index=False)

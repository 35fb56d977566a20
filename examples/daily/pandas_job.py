"""A daily release of page views and reading time, at ρ = 0.5 and δ = 10⁻⁶ for each user.

    python pandas_job.py views.csv planted.csv --out release.csv

It knows nothing of canaries: they are more rows of its input. `--noise 0.5` is a bug for them to find.
"""

import argparse

import numpy as np
import pandas as pd

RHO = 0.5
MAX_PAGES, MAX_SECONDS = 2, 60
SCALE = (MAX_PAGES / RHO) ** 0.5  # two columns, each at half of ρ
THRESHOLD = 1 + 4.9 * SCALE  # either page of a lone user appears with chance under δ / 2

rng = np.random.default_rng()


def release(views, noise=1.0):
    views = views.sample(frac=1, random_state=rng).drop_duplicates(["user", "page"])
    views = views.groupby("user", sort=False).head(MAX_PAGES)
    views = views.assign(seconds=views["seconds"].fillna(0).clip(0, MAX_SECONDS))
    pages = views.groupby("page").agg(views=("user", "size"), seconds=("seconds", "sum"))
    pages += noise * SCALE * rng.normal(size=pages.shape) * [1, MAX_SECONDS]
    return pages[pages["views"] >= THRESHOLD].round(2).reset_index()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--out", required=True)
    parser.add_argument("--noise", type=float, default=1.0)
    arguments = parser.parse_args()
    views = pd.concat(map(pd.read_csv, arguments.inputs))
    release(views, arguments.noise).to_csv(arguments.out, index=False)

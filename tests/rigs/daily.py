"""A GROUP BY job that spends exactly its claim, and the faults that can be put into it."""

import dataclasses
import shutil

import numpy as np
import pandas as pd

import dpwatch
from tests.rigs.processes import ROOT

PAGES, ROWS, SECONDS = 2, 2, 60
DOMAIN = {"columns": {"seconds": {"min": 0, "max": SECONDS, "beyond": True, "missing": True}}}
VIEWS = pd.DataFrame(
    {
        "user": [f"u{n // 2}" for n in range(400)],
        "page": ["Home", "Search"] * 200,
        "seconds": np.linspace(0, SECONDS, 400),
    }
)

# Each fault, the kind of canary that the alarm must name, and words of its cause.
FAULTS = {
    "half the noise": ({"noise": 0.5}, "at the limits", "too little noise"),
    "no noise": ({"noise": 0}, "at the limits", "has no noise"),
    "one draw for all groups": ({"shared": "groups"}, "at the limits", "Groups share their noise"),
    "one seed for every 100 groups": ({"shared": "chunks"}, "at the limits", "Groups share their noise"),
    "one draw for both columns": ({"shared": "columns"}, "at the lower limit", "share their noise"),
    "no clip": ({"clip": False}, "with an outlier", "does not clip"),
    "NaN passes": ({"fill": False}, "with a missing value", "missing value shows"),
    "rows not bounded": ({"rows": 10**6}, "with too many rows", "does not bound a person's rows"),
    "groups not bounded": ({"pages": 10**6}, "with too many groups", "does not bound a person's groups"),
    "threshold halved": ({"threshold": 0.5}, "alone in their groups", "threshold is too low"),
    "threshold at a quarter": ({"threshold": 0.25}, "alone in their groups", "threshold is too low"),
    "no threshold": ({"threshold": -np.inf}, "alone in their groups", "threshold is too low"),
}


def example(folder):
    """Copies the pandas example there, with fewer canaries, and returns its config."""
    for name in ("sample.csv", "pandas_job.py"):
        shutil.copy(ROOT / "examples/daily" / name, folder)
    config = folder / "monitors.toml"
    config.write_text((ROOT / "examples/daily/monitors.toml").read_text().replace("count = 10000", "count = 3000"))
    return config


@dataclasses.dataclass
class Job:
    """Views and seconds for each page, with Gaussian noise for `rho` or Laplace noise for `epsilon`."""

    claim: dict
    neighbours: str = "add_remove"
    seed: int = 0
    noise: float = 1.0
    shared: str = ""
    clip: bool = True
    fill: bool = True
    rows: int = ROWS
    pages: int = PAGES
    threshold: float = 1.0

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        cells = 2 * PAGES * (1 + (self.neighbours == "replace"))
        if "rho" in self.claim:
            self.draw, self.scale = self.rng.normal, ROWS * (cells / (2 * self.claim["rho"])) ** 0.5
            self.height = 4.9 * self.scale  # for δ = 10⁻⁶ over two pages
        else:
            self.draw, self.scale = self.rng.laplace, ROWS * cells / self.claim["epsilon"]
            self.height = 13.9 * self.scale

    def __call__(self, views):
        views = views.assign(user=pd.factorize(views["user"])[0], page=views["page"].astype("category"))
        nth = views.groupby(["user", "page"], observed=True).cumcount()
        views = views[(nth < self.rows) & ((nth == 0).groupby(views["user"]).cumsum() <= self.pages)]
        seconds = views["seconds"].fillna(0) if self.fill else views["seconds"]
        seconds = seconds.clip(0, SECONDS) if self.clip else seconds
        codes, pages = pd.factorize(views["page"])
        totals = np.stack([np.bincount(codes), np.bincount(codes, seconds)], axis=1)
        totals += self.noise * self.scale * self._noise(len(pages)) * [1, SECONDS]
        release = pd.DataFrame({"page": np.asarray(pages), "views": totals[:, 0], "seconds": totals[:, 1]})
        return release[release["views"] >= ROWS + self.threshold * self.height]

    def _noise(self, groups):
        shape = {"groups": (1, 2), "chunks": (100, 2), "columns": (groups, 1)}.get(self.shared, (groups, 2))
        return self.draw(size=shape)[np.arange(groups) % shape[0]]

    @property
    def canaries(self):
        return {"group": "page", "groups": PAGES, "rows": ROWS, "ballast": round(self.height + 2 * self.scale)}

    def audit(self, max_calls=10, **canaries):
        keys = {"x": VIEWS, "unit": "user", "neighbours": self.neighbours, "domain": DOMAIN, **self.claim}
        keys |= {"seed": self.seed, "progress": False}
        return dpwatch.audit(self, canaries=self.canaries | canaries, max_calls=max_calls, **keys)

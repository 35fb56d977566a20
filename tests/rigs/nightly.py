"""A small job to rehearse: noisy counts for 200 districts, as a program, a function and a scheduler's step."""

import json
import sys
from pathlib import Path

JOB = """
import collections, csv, random, sys
NOISE = {noise}
def counts(rows):
    found = collections.Counter(row["district"] for row in rows if {kept})
    return [{{"district": f"d{{n}}", "people": found[f"d{{n}}"] + random.gauss(0, NOISE)}} for n in range(200)]
def main(source, target):
    with open(source) as rows, open(target, "w") as file:
        writer = csv.DictWriter(file, ["district", "people"])
        writer.writeheader()
        writer.writerows(counts(csv.DictReader(rows)))
if __name__ == "__main__":
    main(*sys.argv[1:])
"""
PROGRAM = "job = " + json.dumps([sys.executable, "-S", "counts.py", "{input}", "{output}"])


def configure(folder: Path, more: str = "") -> Path:
    (folder / "sample.csv").write_text("district,age\nd0,30\nd1,40\n")
    (folder / "nightly.toml").write_text(
        '[monitors.census]\nrho = 0.5\nneighbours = "add_remove"\nx_file = "sample.csv"\n'
        f"domain.columns.district.values = {[f'd{n}' for n in range(200)]}\n"
        f'canaries = {{ over = "district", ballast = 20 }}\n{more}\n'
    )
    return folder / "nightly.toml"


def deploy(folder: Path, noise: float = 1.0, kept: str = "True") -> None:
    """The claim needs a `noise` of 1."""
    (draft := folder / "draft").write_text(JOB.format(noise=noise, kept=kept))
    draft.replace(folder / "counts.py")


def run_here(noise: float = 1.0, kept: str = "True") -> None:
    exec(JOB.format(noise=noise, kept=kept), job := {"__name__": "counts"})
    job["main"]("rows.csv", "release.csv")

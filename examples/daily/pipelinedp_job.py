"""The same release through PipelineDP, with the canaries planted and scored inside the job.

    python pipelinedp_job.py evidence.jsonl
    dpwatch replay pipelinedp.toml evidence.jsonl

The claim is ε = 1. `--epsilon 3` is a wrong setting for the canaries to find.
"""

import argparse
import csv
from operator import itemgetter
from pathlib import Path

import pipeline_dp as pdp

from dpwatch_probe import Canaries, FileSink

PAGES = ["Home", "Search", "Weather"]
MAX_PAGES = 2


def release(views, pages, epsilon):
    budget = pdp.NaiveBudgetAccountant(total_epsilon=epsilon, total_delta=0)
    limits = pdp.AggregateParams(
        metrics=[pdp.Metrics.COUNT],
        noise_kind=pdp.NoiseKind.LAPLACE,
        max_partitions_contributed=MAX_PAGES,
        max_contributions_per_partition=1,
    )
    columns = pdp.DataExtractors(itemgetter("user"), itemgetter("page"), itemgetter("seconds"))
    counts = pdp.DPEngine(budget, pdp.LocalBackend()).aggregate(views, limits, columns, pages)
    budget.compute_budgets()
    return {page: metrics.count for page, metrics in sorted(counts)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evidence")
    parser.add_argument("--epsilon", type=float, default=1.0)
    arguments = parser.parse_args()
    with Path(__file__).with_name("sample.csv").open() as file:
        views = list(csv.DictReader(file))

    canaries = Canaries("pipelinedp-views", x=views, unit="user", group="page", groups=MAX_PAGES, count=2000)
    pages = PAGES + [row["page"] for row in canaries.groups()]
    counts = release(canaries.plant(views), pages, arguments.epsilon)
    canaries.score(counts, FileSink(arguments.evidence), version=f"epsilon-{arguments.epsilon:g}")
    print(canaries.clean(counts))

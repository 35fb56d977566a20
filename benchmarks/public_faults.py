"""Calls to convict faults that were publicly reported in released libraries, from an ordinary input and its domain.

No audit is told the pair or the event that shows its fault. Each case names the report, whose authors found the
fault; the calls of the library are ours. Each release is fetched with pip into a scratch folder, unless it is the one
installed. The libraries take no seed, so figures vary from run to run.
"""

import argparse
import importlib.metadata
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

import dpwatch

FAULTS = {}


def fault(report, release, fixed=None):
    """A case returns a mechanism and the keywords of `audit`. `release` and `fixed` are pip's requirements."""

    def register(case):
        FAULTS[case.__name__] = case, report, release, fixed
        return case

    return register


@fault("https://github.com/IBM/differential-privacy-library/issues/106", "diffprivlib==0.6.6")
def labels_from_the_data():
    """A model has a row of weights for each label that it saw. `valid` keeps out one-label tables, on which it
    raises: that leaks too, and sooner, but it is not the fault that was reported."""
    from diffprivlib import BudgetAccountant, models

    def weights(table):
        features, labels = np.array(table)[:, :1], [label for _, label in table]
        return (
            models.LogisticRegression(epsilon=1, data_norm=1, accountant=BudgetAccountant()).fit(features, labels).coef_
        )

    return weights, {
        "epsilon": 1,
        "x": [[0.1, 0], [0.3, 0], [0.6, 1], [0.9, 1]],
        "neighbours": "replace",
        "domain": {"columns": {0: {"min": 0, "max": 1}, 1: {"values": [0, 1], "beyond": True}}},
        "valid": lambda table: len({label for _, label in table}) > 1,
    }


@fault("https://arxiv.org/abs/2602.17454", "diffprivlib==0.6.6")
def nan_passes_the_clip():
    """Clipping leaves NaN as it is, so the mean is NaN exactly when someone's value is."""
    from diffprivlib import BudgetAccountant, tools

    def mean(ages):
        return tools.mean(ages, epsilon=1, bounds=(0, 100), accountant=BudgetAccountant())

    domain = {"min": 0, "max": 100, "beyond": True, "missing": True}
    return mean, {"epsilon": 1, "x": [34.0, 51.0, 29.0, 62.0], "neighbours": "replace", "domain": domain}


@fault("https://github.com/IBM/differential-privacy-library/issues/94", "diffprivlib==0.6.6")
def low_bits():
    """Noise added to 0 can have low bits that noise added to 1 cannot. This audit alone turns on `float_bits`."""
    from diffprivlib.mechanisms import Laplace

    keys = {"epsilon": 1, "x": 42.0, "neighbours": "one_entry", "domain": {}, "float_bits": True}
    return Laplace(epsilon=1, sensitivity=1).randomise, keys


def _opendp():
    import opendp.prelude as dp

    dp.enable_features("contrib")
    return dp


@fault("https://github.com/opendp/opendp/issues/2925", "opendp==0.16.0")
def tree_sums_wrap():
    """A tree adds up its leaves in 32 bits, so at the limit one more count turns the root negative."""
    dp = _opendp()
    leaves = dp.vector_domain(dp.atom_domain(T=int), size=4), dp.l1_distance(T=int)
    tree = dp.t.make_b_ary_tree(*leaves, leaf_count=4, branching_factor=2) >> dp.m.then_laplace(3.0)
    domain = {"min": 0, "max": 2**31 - 1}
    return tree, {"epsilon": tree.map(1), "x": [14, 3, 27, 8], "neighbours": "one_entry", "domain": domain}


@fault("https://github.com/opendp/opendp/issues/2949", "opendp==0.16.0")
def stale_limit_on_rows():
    """A user is cut to one row a day. The days are then merged, and the library still charges for one row."""
    import polars as pl

    dp, schema = _opendp(), {"user": pl.Int64, "day": pl.Int64}
    cut = pl.LazyFrame(schema=schema).filter(pl.int_range(pl.len()).over("user", "day") < 1)
    cut = cut.filter(pl.struct("day").rank("dense").over("user") < 8)
    counts = cut.with_columns(day=pl.lit(0, pl.Int64)).group_by("day").agg(dp.len(scale=10.0))
    query = dp.m.make_private_lazyframe(
        dp.lazyframe_domain([dp.series_domain(column, dp.atom_domain(T="i64")) for column in schema]),
        dp.symmetric_id_distance(identifier=pl.col("user")),
        dp.zero_concentrated_divergence(),
        pl.LazyFrame({"day": [0]}).join(counts, on="day", how="left"),
    )
    return lambda visits: query(visits.lazy()).collect()["len"][0], {
        "rho": query.map(1),
        "x": pl.DataFrame({"user": [1, 1, 1, 2, 2, 3], "day": [0, 1, 4, 1, 2, 5]}, schema),
        "neighbours": "add_remove",
        "unit": "user",
        "domain": {"columns": {"day": {"min": 0, "max": 6}}, "rows": [0, 200]},
    }


@fault("https://github.com/opendp/opendp/issues/2922", "opendp==0.16.0")
def threshold_delta():
    """The δ that the library states leaves out the chance that a noisy count lands on the threshold itself."""
    dp = _opendp()
    counts = dp.t.make_count_by(dp.vector_domain(dp.atom_domain(T=str)), dp.symmetric_distance())
    common = counts >> dp.m.then_laplace_threshold(scale=1.0, threshold=4)
    claim = dict(zip(("epsilon", "delta"), common.map(1), strict=True))
    return common, claim | {"x": list("aaabbaba"), "neighbours": "add_remove", "domain": {"beyond": True}}


@fault("https://github.com/opendp/opendp/issues/314", "opendp==0.3.0", fixed="opendp==0.4.0 numpy==1.26.4")
def odd_range():
    """A sum of values from 0 to 9 is given sensitivity 8, so it spends ε = 1.125, and only from bound to bound."""
    from opendp import meas, mod, trans

    mod.enable_features("contrib")
    total = trans.make_sized_bounded_sum(4, (0, 9))
    stated = min(sensitivity for sensitivity in range(1, 20) if total.check(2, sensitivity))
    keys = {"epsilon": 1, "x": [3, 4, 7, 2], "neighbours": "replace", "domain": {"min": 0, "max": 9}}
    return total >> meas.make_base_geometric(float(stated)), keys


@fault("https://github.com/OpenMined/PipelineDP/issues/551", "pipeline-dp==0.2.1", fixed="pipeline-dp==0.3.1")
def vectors_clipped_late():
    """The total is clipped, and not each user's vector, so one outlier moves it by twice the norm."""
    import pipeline_dp as pdp

    limits = pdp.AggregateParams(
        metrics=[pdp.Metrics.VECTOR_SUM],
        noise_kind=pdp.NoiseKind.LAPLACE,
        max_partitions_contributed=1,
        max_contributions_per_partition=1,
        vector_size=1,
        vector_max_norm=1.0,
        vector_norm_kind=pdp.aggregate_params.NormKind.Linf,
        public_partitions_already_filtered=True,
    )
    columns = pdp.DataExtractors(lambda row: row[0], lambda row: "all", lambda row: [row[1]])

    def total(values):
        budget = pdp.NaiveBudgetAccountant(total_epsilon=1, total_delta=0)
        # These releases raise on a vector sum whose public partitions are listed, so the list is empty.
        sums = pdp.DPEngine(budget, pdp.LocalBackend()).aggregate(list(enumerate(values)), limits, columns, [])
        budget.compute_budgets()
        return float(dict(sums)["all"].vector_sum[0])

    domain = {"min": -1, "max": 1, "beyond": True}
    return total, {"epsilon": 1, "x": [0.6, -0.2, 0.4, 0.1], "neighbours": "add_remove", "domain": domain}


def measure(name, pins, arguments):
    began, (mechanism, keys) = time.process_time(), FAULTS[name][0]()
    results = [
        dpwatch.audit(mechanism, max_calls=arguments.max_calls, seed=seed, **keys) for seed in range(arguments.runs)
    ]
    calls = [result.calls for result in results]
    print(
        f"{name:21} {pins[0]:19} convicted {sum(result.alarm for result in results)}/{len(results)}"
        f"  median {statistics.median(calls):6,.0f}  most {max(calls):6,}"
        f"  {(time.process_time() - began) / len(results):5.1f} s of CPU a run",
        *[f"\n{FAULTS[name][1]}\n{results[-1]}\n"] * arguments.show,
        flush=True,
    )


def installed(requirement):
    package, version = requirement.split("==")
    return any(found.version == version for found in importlib.metadata.distributions(name=package))


def measure_elsewhere(name, pins, arguments):
    """Fetch these releases, and measure in a process that finds them first."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, *pins], check=True
        )
        flags = [f"--runs={arguments.runs}", f"--max-calls={arguments.max_calls}"]
        flags += ["--fixed"] * arguments.fixed + ["--show"] * arguments.show
        path = os.pathsep.join(filter(None, [folder, os.environ.get("PYTHONPATH")]))
        subprocess.run(
            [sys.executable, "-m", __spec__.name, name, *flags], env=os.environ | {"PYTHONPATH": path}, check=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", default=list(FAULTS), help=", ".join(FAULTS))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--max-calls", type=int, default=60_000)
    parser.add_argument(
        "--fixed", action="store_true", help="audit the releases that mend the faults, where there are any"
    )
    parser.add_argument("--show", action="store_true", help="print each report's address and the last verdict")
    arguments = parser.parse_args()
    if unknown := set(arguments.faults) - set(FAULTS):
        parser.error(f"no such fault: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    for name in arguments.faults:
        if pins := (FAULTS[name][3 if arguments.fixed else 2] or "").split():
            (measure if all(map(installed, pins)) else measure_elsewhere)(name, pins, arguments)

"""What the scores of 10,000 canaries prove: releases to a proof, lower bounds, and false alarms.

With jax-privacy installed, its one-run auditor gets the same scores.
"""

import argparse
import dataclasses
import importlib.util
import math
import statistics

import numpy as np

import dpwatch
from dpwatch.auditing.release_audit import ReleaseAudit
from dpwatch.claims import ApproximateDP, GaussianNoise
from dpwatch.config.schema import monitor_config
from tests.rigs import one_run
from tests.rigs.one_run import SOUND, gaussian, laplace

DELTA = 1e-5  # at which jax_privacy gives its ε
MOST_RELEASES = 60


def releases(job, rng, most, independent=False, **claim):
    """How many it took to convict, or infinity."""
    audit = ReleaseAudit(dataclasses.replace(monitor_config("job", claim).rules, independent=independent))
    for count in range(1, most + 1):
        audit.add(one_run.release(job, rng, canaries=10_000))
        if audit.guilty:
            return count
    return math.inf


def peer_epsilon(runs, gaussian):
    """The median of jax_privacy's bounds, with its split strategy: for Gaussian noise by its f-DP test."""
    if not importlib.util.find_spec("jax_privacy"):
        return math.nan
    from jax_privacy.auditing import CanaryScoreAuditor, Split

    bound = CanaryScoreAuditor.epsilon_one_run_fdp if gaussian else CanaryScoreAuditor.epsilon_one_run
    auditors = (CanaryScoreAuditor(scores[members], scores[~members]) for members, scores in runs)
    return statistics.median(float(bound(each, 0.05, DELTA, threshold_strategy=Split(seed=0))) for each in auditors)


def proofs(runs, rng):
    for claim in ({"mu": 1}, {"rho": 0.5}, {"rho": 0.015}, {"rho": 0.015, "independent": True}):
        mu = claim.get("mu") or math.sqrt(2 * claim["rho"])
        medians = [
            statistics.median(releases(gaussian(mu / share), rng, MOST_RELEASES, **claim) for _ in range(runs))
            for share in (0.5, 0.7)
        ]
        alarms = sum(releases(gaussian(mu), rng, MOST_RELEASES, **claim) < math.inf for _ in range(runs))
        print(f"{claim}: median releases {medians[0]} halved, {medians[1]} at 0.7; sound: {alarms} alarms", flush=True)


def bounds(runs, rng):
    for job, claim in ((gaussian(1), {"mu": 1}), (laplace(1), {"epsilon": 1})):
        jobs = [one_run.runs(job, rng, 10) for _ in range(runs)]
        found = [dpwatch.audit_canaries(*each, seed=0, **claim).bounds for each in jobs]
        peer = peer_epsilon([(members[0], scores[0]) for members, scores in jobs], gaussian="mu" in claim)
        if "mu" in claim and peer > 0:
            peer = GaussianNoise(ApproximateDP(peer, DELTA)).mu
        one, ten = (statistics.median(each[count][1] for each in found) for count in (1, 10))
        print(
            f"{claim}: median bound {one:.2f} from one release, {ten:.2f} from ten; jax_privacy {peer:.2f}", flush=True
        )


def twins(runs, rng):
    for name, (job, claim) in SOUND.items():
        alarms = sum(releases(job, rng, 5, **claim) < math.inf for _ in range(runs))
        print(f"{name}: {alarms} alarms in {runs:,} runs of 5 releases", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {part.__name__: part for part in (proofs, bounds, twins)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=41)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.runs, np.random.default_rng(0))

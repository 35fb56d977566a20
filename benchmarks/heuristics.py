"""What each of an audit's heuristics buys: the calls to a proof without it, as a multiple of those with it."""

import argparse
import contextlib
from functools import partial
from unittest import mock

import numpy as np

from benchmarks import audit_calls, claims
from dpwatch.auditing import pair_audit, spending

WITHOUT = {
    "trust": partial(mock.patch.multiple, pair_audit, _TRUST_FOR_STAKES=0, _TRUST_FOR_CALLS=0),
    "rivals": partial(mock.patch.multiple, spending, _FOR_EACH_RIVAL=0),
}
MOST = 5  # times the slowest usual run, at which a run without a heuristic is stopped


CASES = {
    "gaussian": lambda seed, calls: claims.audited({"rho": 0.05}, "normal", 0.7 / 0.1**0.5, seed, calls),
    "faint": partial(audit_calls.statdp, "noisy_max_value", epsilon=0.1),
    **{name: partial(audit_calls.statdp, name) for name in audit_calls.BROKEN},
}


def calls_to_proof(case, runs, without=contextlib.nullcontext, most=420_000):
    """A run that is stopped counts as `most`. The budget stays the same, since it steers the calls."""
    usual = spending.Wealth.pay

    def pay(wealth, step, e):
        usual(wealth, step, e)
        spent[0] += 2 * step.size
        wealth.value += 1e9 * (spent[0] > most)

    calls = []
    with without(), mock.patch.object(spending.Wealth, "pay", pay):
        for run in range(runs):
            spent = [0]
            calls.append(min(CASES[case]([0, run], calls=420_000).calls, most))
    return np.array(calls)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--without", nargs="*", choices=WITHOUT, default=list(WITHOUT))
    arguments = parser.parse_args()
    for case in arguments.cases:
        usual = calls_to_proof(case, arguments.runs)
        print(f"{case:28} median {np.median(usual):7,.0f}", end="", flush=True)
        for name in arguments.without:
            more = np.log(calls_to_proof(case, arguments.runs, WITHOUT[name], MOST * usual.max()) / usual)
            ratio = np.exp(more.mean())
            print(f"  no {name} {ratio:.2f} ± {ratio * more.std() / len(more) ** 0.5:.2f}", end="", flush=True)
        print()

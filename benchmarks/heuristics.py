"""What each of an audit's heuristics buys: the calls to a proof without it, as a multiple of those with it."""

import argparse
import contextlib
import time
from functools import partial
from unittest import mock

import numpy as np

from benchmarks import audit_calls, claims
from dpwatch.auditing import lending, pair_audit, spending

WITHOUT = {
    "lending": partial(mock.patch.object, lending.CommonOutputs, "join"),
    "trust": partial(mock.patch.multiple, pair_audit, _TRUST_FOR_STAKES=0, _TRUST_FOR_CALLS=0),
    "rivals": partial(mock.patch.multiple, spending, _FOR_EACH_RIVAL=0),
}
# Each case, and how many times `--runs` it gets.
CASES = {
    "laplaces": (partial(audit_calls.laplaces, 0.01), 10),
    "gaussian": (partial(claims.audited, {"rho": 0.05}, "normal", 0.7 / 0.1**0.5), 3),
    **{name: (partial(audit_calls.statdp, name), 1) for name in audit_calls.BROKEN},
}


def log_calls(case, runs, without=contextlib.nullcontext):
    audit, times = CASES[case]
    with without():
        return np.log([audit([0, run]).calls for run in range(runs * times)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--without", nargs="*", choices=WITHOUT, default=list(WITHOUT))
    arguments = parser.parse_args()
    for case in arguments.cases:
        start, usual = time.process_time(), log_calls(case, arguments.runs)
        print(f"{case:28} geometric mean {np.exp(usual.mean()):7,.0f}", end="")
        for name in arguments.without:
            more = log_calls(case, arguments.runs, WITHOUT[name]) - usual
            ratio = np.exp(more.mean())
            print(f"  no {name} {ratio:.2f} ± {ratio * more.std() / len(more) ** 0.5:.2f}", end="")
        print(f"  ({time.process_time() - start:.0f} s)", flush=True)

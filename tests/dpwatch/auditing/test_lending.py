"""Pairs with a common x lend each other its outputs."""

import numpy as np

import dpwatch
from dpwatch.auditing.lending import CommonOutputs
from dpwatch.auditing.pair_audit import PairAudit
from dpwatch.claims import ApproximateDP
from dpwatch.outputs.table import Table
from dpwatch.outputs.windows import Outputs
from dpwatch.rules import Rules
from dpwatch_probe.calling.sampler import Pair, Sampler


def test_nobody_borrows_an_output_twice_or_its_own():
    common, rules = CommonOutputs(), Rules(claim=ApproximateDP(1), discover=True, one_shot=True)
    a, b = (PairAudit(Sampler(float, Pair(name, 0, 1)), rules) for name in "ab")
    for audit in (a, b):
        common.join(audit)
        audit.settle(Table(Outputs(list(range(200)), [0] * 200)))
    common.lend(a)
    borrowed = [common.borrow(audit, 100) for audit in (a, b, b, b)]
    assert [each and list(each.x) for each in borrowed] == [None, list(range(100)), list(range(100, 200)), None]


def test_pairs_with_a_common_x_share_its_outputs():
    rng, calls = np.random.default_rng(0), {True: 0, False: 0}

    def mechanism(x, n):
        calls[not any(x)] += n
        return rng.laplace(sum(x), 2, n)

    result = dpwatch.audit(mechanism, epsilon=1, x=[0] * 4, neighbours="one_entry", vectorised=True, max_calls=40_000)
    assert not result.alarm
    assert calls[True] < calls[False] / 2

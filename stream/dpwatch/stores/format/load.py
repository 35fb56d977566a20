"""From the stored records to the working classes."""

import itertools

import numpy as np

from dpwatch.claims import stated
from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.learner import Discovery
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.discovery.reused_noise import ReusedNoise
from dpwatch.discovery.value_bins import ValueBins
from dpwatch.evidence.accounts import Accounts
from dpwatch.evidence.bound import Bound
from dpwatch.evidence.evidence import DECLARED, Evidence
from dpwatch.evidence.paper.statistics import Statistics
from dpwatch.evidence.versions import EvidenceByVersion, Version
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.allowance import Allowance
from dpwatch.monitoring.history import Deploy, History, Point
from dpwatch.monitoring.pair_state import PairState
from dpwatch.monitoring.repeats import Producer, Repeats
from dpwatch.monitoring.state import State
from dpwatch.outputs.messages import in_seconds
from dpwatch.stores.format import learned, records
from dpwatch.stores.format.canary_state import load_releases
from dpwatch.stores.format.packed import Array, unpack


def loaded(record: records.State) -> State:
    repeats, history = record.repeats, record.history
    return State(
        record.fingerprint,
        {name: _pair(pair) for name, pair in record.pairs.items()},
        Repeats(
            {name: Producer(in_seconds(time), edges) for name, (time, edges) in repeats.producers.items()},
            repeats.forgotten_until and in_seconds(repeats.forgotten_until),
            repeats.skipped,
        ),
        History(list(itertools.starmap(Point, history.points)), list(itertools.starmap(Deploy, history.deploys))),
        _alarm(record.alarm) if record.alarm else None,
        learned.load_histogram(record.histogram) if record.histogram else None,
        windows=record.windows,
        repeated=record.repeated,
        restarts=record.restarts,
        windows_at_restart=record.windows_at_restart,
        evidence=record.evidence,
        lower_bound=record.lower_bound,
        releases=load_releases(record.releases) if record.releases else None,
    )


def _alarm(record: records.Alarm) -> Alarm:
    return Alarm(
        pair=record.pair,
        version=record.version,
        window=record.window,
        time=record.time,
        claim=stated(record.claim),
        event=record.event,
        toml=record.toml,
        direction=record.direction,
        hits=record.hits,
        samples=record.samples,
        rates=record.rates,
        histogram=learned.load_histogram(record.histogram),
        notes=record.notes,
        canaries=record.canaries,
    )


def _pair(record: records.Pair) -> PairState:
    paper = record.statistics
    versions = {
        name: Version(each.first, each.last, _evidence(each.own) if each.own else None)
        for name, each in record.versions.items()
    }
    return PairState(
        EvidenceByVersion(_evidence(record.pooled), versions, record.windows_since_restart),
        record.windows,
        learned.load_buffer(record.buffer),
        Statistics(paper.windows, paper.hulls, unpack(paper.p_hat), unpack(paper.sigma_hat)),
        Allowance(record.drained, record.clock and in_seconds(record.clock), record.behind),
        seen_at=in_seconds(record.seen_at),
        tested=record.tested,
        error_share=record.error_share,
        error=record.error,
        unread=record.unread,
        hint=record.hint,
        last_hit=record.last_hit,
        readable=record.readable,
        reused_noise=ReusedNoise(record.noise_marks, record.noise_evidence),
        reuse_looks=record.reuse_looks,
    )


def _evidence(record: records.Evidence) -> Evidence:
    features = list(map(_binned, record.features))
    accounts = {each.serial: _accounts(each.accounts, each.standing) for each in record.features}
    return Evidence(
        _counts(record.declared),
        Discovery(features, learned.load_learner(record.learner), learned.load_held(record.recent), record.serial),
        accounts | {DECLARED: _accounts(record.on_declared, record.standing_on_declared)},
        record.cash,
        record.savings,
        Bound(unpack(record.bound)),
        record.wealth,
        record.unearned,
    )


def _accounts(families: dict[str, Array], standing: records.Standing | None) -> Accounts:
    wealth = np.concatenate([np.zeros(0), *(unpack(families[name]).ravel("F") for name in sorted(families))])
    return Accounts(wealth, _counts(standing.placed_on), standing.stood_for) if standing else Accounts(wealth)


def _binned(record: records.BinnedFeature) -> BinnedFeature:
    bins = record.bins
    return BinnedFeature(
        record.serial,
        learned.load_feature(record.feature),
        QuantileBins(unpack(bins.cuts), unpack(bins.shares), bins.rich)
        if isinstance(bins, records.QuantileBins)
        else ValueBins(bins.keys),
        _counts(record.counts),
        record.weight,
        record.idle,
        record.fitted_on,
    )


def _counts(record: records.Counts) -> Counts:
    return Counts(unpack(record.hits), unpack(record.n))

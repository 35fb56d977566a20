"""From the stored records to the working classes."""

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
from dpwatch.stores.format.fields import copied
from dpwatch.stores.format.packed import Array, unpack


def loaded(record: records.State) -> State:
    repeats, history = record.repeats, record.history
    return copied(
        State,
        record,
        pairs={name: _pair(pair) for name, pair in record.pairs.items()},
        repeats=Repeats(
            {name: Producer(in_seconds(time), edges) for name, (time, edges) in repeats.producers.items()},
            repeats.forgotten_until and in_seconds(repeats.forgotten_until),
            repeats.skipped,
        ),
        history=History([Point(*each) for each in history.points], [Deploy(*each) for each in history.deploys]),
        alarm=_alarm(record.alarm) if record.alarm else None,
        histogram=learned.load_histogram(record.histogram) if record.histogram else None,
        releases=load_releases(record.releases) if record.releases else None,
    )


def _alarm(record: records.Alarm) -> Alarm:
    return copied(Alarm, record, claim=stated(record.claim), histogram=learned.load_histogram(record.histogram))


def _pair(record: records.Pair) -> PairState:
    paper = record.statistics
    versions = {
        name: Version(each.first, each.last, _evidence(each.own) if each.own else None)
        for name, each in record.versions.items()
    }
    return copied(
        PairState,
        record,
        evidence=EvidenceByVersion(_evidence(record.pooled), versions, record.windows_since_restart),
        buffer=learned.load_buffer(record.buffer),
        statistics=Statistics(paper.windows, paper.hulls, unpack(paper.p_hat), unpack(paper.sigma_hat)),
        allowance=Allowance(record.drained, record.clock and in_seconds(record.clock), record.behind),
        seen_at=in_seconds(record.seen_at),
        reused_noise=ReusedNoise(record.noise_marks, record.noise_evidence),
    )


def _evidence(record: records.Evidence) -> Evidence:
    features = list(map(_binned, record.features))
    accounts = {each.serial: _accounts(each.accounts, each.standing) for each in record.features}
    accounts[DECLARED] = _accounts(record.on_declared, record.standing_on_declared)
    discovery = Discovery(
        features, learned.load_learner(record.learner), learned.load_held(record.recent), record.serial
    )
    declared, bound = _counts(record.declared), Bound(unpack(record.bound))
    return copied(Evidence, record, declared=declared, discovery=discovery, accounts=accounts, bound=bound)


def _accounts(families: dict[str, Array], standing: records.Standing | None) -> Accounts:
    wealth = np.concatenate([np.zeros(0), *(unpack(families[name]).ravel("F") for name in sorted(families))])
    return Accounts(wealth, _counts(standing.placed_on), standing.stood_for) if standing else Accounts(wealth)


def _binned(record: records.BinnedFeature) -> BinnedFeature:
    bins: QuantileBins | ValueBins
    if isinstance(record.bins, records.QuantileBins):
        bins = QuantileBins(unpack(record.bins.cuts), unpack(record.bins.shares), record.bins.rich)
    else:
        bins = ValueBins(record.bins.keys)
    feature = learned.load_feature(record.feature)
    return copied(BinnedFeature, record, feature=feature, bins=bins, counts=_counts(record.counts))


def _counts(record: records.Counts) -> Counts:
    return Counts(unpack(record.hits), unpack(record.n))

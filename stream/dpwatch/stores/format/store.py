"""From the working classes to the stored records."""

from dpwatch.discovery.binned import BinnedFeature
from dpwatch.discovery.counts import Counts
from dpwatch.discovery.quantile_bins import QuantileBins
from dpwatch.evidence.accounts import Accounts
from dpwatch.evidence.evidence import DECLARED, Evidence
from dpwatch.monitoring.alarm import Alarm
from dpwatch.monitoring.pair_state import PairState
from dpwatch.monitoring.state import State
from dpwatch.stores.format import learned, records
from dpwatch.stores.format.canary_state import store_releases
from dpwatch.stores.format.fields import copied
from dpwatch.stores.format.packed import pack


def stored(state: State) -> records.State:
    repeats, history = state.repeats, state.history
    return copied(
        records.State,
        state,
        pairs={name: _pair(pair) for name, pair in state.pairs.items()},
        repeats=records.Repeats(
            {name: (each.time, each.edges) for name, each in repeats.producers.items()},
            repeats.forgotten_until,
            repeats.skipped,
        ),
        history=records.History(
            [(each.window, each.evidence, each.lower_bound) for each in history.points],
            [(each.window, each.version, each.time) for each in history.deploys],
        ),
        alarm=_alarm(state.alarm) if state.alarm else None,
        histogram=learned.store_histogram(state.histogram) if state.histogram else None,
        releases=store_releases(state.releases) if state.releases else None,
    )


def _alarm(alarm: Alarm) -> records.Alarm:
    claim = dict(sorted(alarm.claim.keys.items()))
    return copied(records.Alarm, alarm, claim=claim, histogram=learned.store_histogram(alarm.histogram))


def _pair(pair: PairState) -> records.Pair:
    paper = pair.statistics
    return copied(
        records.Pair,
        pair,
        pooled=_evidence(pair.evidence.pooled),
        versions={
            name: records.Version(each.first, each.last, _evidence(each.own) if each.own else None)
            for name, each in pair.evidence.versions.items()
        },
        windows_since_restart=pair.evidence.windows,
        buffer=learned.store_buffer(pair.buffer),
        statistics=records.Statistics(paper.windows, paper.hulls, pack(paper.p_hat), pack(paper.sigma_hat)),
        drained=pair.allowance.drained,
        clock=pair.allowance.clock,
        behind=pair.allowance.behind,
        noise_marks=pair.reused_noise.marks,
        noise_evidence=pair.reused_noise.evidence,
    )


def _evidence(evidence: Evidence) -> records.Evidence:
    discovery, on_declared = evidence.discovery, evidence.accounts.get(DECLARED, Accounts())
    return copied(
        records.Evidence,
        evidence,
        declared=_counts(evidence.declared),
        on_declared={"all": pack(on_declared.wealth)},
        features=[_binned(each, evidence.accounts.get(each.serial, Accounts())) for each in discovery.features],
        learner=learned.store_learner(discovery.proposer),
        recent=learned.store_held(discovery.recent),
        serial=discovery.serial,
        bound=pack(evidence.bound.wealth),
        standing_on_declared=_standing(on_declared),
    )


def _binned(binned: BinnedFeature, accounts: Accounts) -> records.BinnedFeature:
    bins = binned.bins
    return copied(
        records.BinnedFeature,
        binned,
        feature=learned.store_feature(binned.feature),
        bins=records.QuantileBins(pack(bins.cuts), pack(bins.shares), bins.rich)
        if isinstance(bins, QuantileBins)
        else records.ValueBins(bins.keys),
        counts=_counts(binned.counts),
        accounts={"all": pack(accounts.wealth)},
        standing=_standing(accounts),
    )


def _standing(accounts: Accounts) -> records.Standing | None:
    return records.Standing(_counts(accounts.placed_on), accounts.stood_for) if accounts.placed_on else None


def _counts(counts: Counts) -> records.Counts:
    return records.Counts(pack(counts.hits), pack(counts.n))

"""What `plan` and `check` say of canaries: how long a fault takes to prove, and how much ballast they need."""

import contextlib
import dataclasses
import math
import sys
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import msgspec
import numpy as np

from dpwatch.auditing.planted import judged_runs
from dpwatch.claims import Claim
from dpwatch.claims.noise import Gaussian, Laplace
from dpwatch.config.importing import load_mechanism
from dpwatch.config.job_input import recipe_of, table_of
from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.evidence.one_run.planning import releases_needed, tested
from dpwatch.evidence.one_run.telling import NO_TRACE
from dpwatch.monitoring.releases import odds_to_alarm
from dpwatch.rehearsing import Rehearsal
from dpwatch.rehearsing.cast import usual_ballast
from dpwatch.rules import Rules
from dpwatch_probe.canaries.canary_set import new_set
from dpwatch_probe.canaries.design import FEWEST_CANARIES, GROUPS, LIMITS, OUTLIER, ROWS, CanaryKeys, Design, kinds_of
from dpwatch_probe.canaries.lessons import TEACHING_RUNS
from dpwatch_probe.canaries.traits import Traits

_CUTS = (0.5, 0.7)
_COUNTS = tuple(digit * 10**power for power in range(1, 7) for digit in (1, 2, 5))[1:]
_TRIAL_CANARIES = 500
_TRIAL_ROWS, _TRIAL_GROUPS = 1_000_000, 200_000  # more take a job minutes, or gigabytes


class Delay(NamedTuple):
    """About the median number of releases to an alarm. Infinite if there is never one."""

    from_the_start: float
    later: float


def delay(rules: Rules, keys: CanaryKeys, cut_to: float, kind: int = 0) -> Delay:
    """Only one kind of canary is counted, with its share of the money. The first is those at the limits."""
    if keys.over:
        return Delay(*(min(runs_needed(rules, keys, cut_to, odds_to_alarm(rules, each))) for each in (1, math.inf)))
    count = kinds_of(keys, (ROWS, GROUPS), replace=False)[kind].count if keys.group else keys.count
    odds = [odds_to_alarm(rules, number) * keys.count / count for number in (1, math.inf)]
    return Delay(*(releases_needed(rules.claim, count, cut_to, each, keys.independent) for each in odds))


def runs_needed(rules: Rules, keys: CanaryKeys, cut_to: float, odds: float) -> list[float]:
    """Of a rehearsal, teaching included: against the whole claim, and then against each part's."""
    return [
        TEACHING_RUNS + releases_needed(claim, keys.count, cut_to, each, keys.independent, log_odds=True)
        for claim, each in tested(rules, odds)
    ]


def rows_a_run(keys: CanaryKeys, replace: bool = False) -> int:
    """Of a rehearsal."""
    rows = keys.count * keys.groups * keys.rows * (1 + replace)
    return rows * (keys.ballast or usual_ballast(rows))


def audit_in_words(fault: str, runs: float, rows: int) -> str:
    if math.isinf(runs):
        return f"{fault} is too faint for an audit with these canaries."
    return f"{fault} takes an audit about {runs:,} runs of {rows:,} rows each, of which {TEACHING_RUNS} teach."


def fewest_canaries(rules: Rules, keys: CanaryKeys, cut_to: float, releases: float) -> CanaryKeys:
    """That prove a fault which comes later within so many releases. Raises `DpwatchError`."""
    for count in _COUNTS[0 if keys.over else _COUNTS.index(1000) :]:
        if delay(rules, tried := msgspec.structs.replace(keys, count=count), cut_to).later <= releases:
            return tried
    raise DpwatchError(f"even {_COUNTS[-1]:,} canaries are too few; allow more time, or see `independent`")


def in_words(fault: str, found: Delay) -> str:
    if math.isinf(found.later):
        return f"{fault} is too faint for these canaries."
    return (
        f"{fault} takes about {found.from_the_start:,} release(s) to prove if it is there from the start, "
        f"and {found.later:,} if it comes later."
    )


def least_ballast(claim: Claim, groups: int) -> int:
    """About the lowest threshold on a group's people that plain noise allows. 0 for a claim that allows none."""
    if not 0 < (chance := claim.keys.get("delta", 0) / groups) < 0.5:
        return 0
    if claim.usual_noise is Gaussian:
        return math.ceil(-NormalDist().inv_cdf(chance) * math.sqrt(groups) / claim.largest_shift(Gaussian))
    return math.ceil(-math.log(2 * chance) * groups / claim.largest_shift(Laplace))


def ballast_warnings(claim: Claim, keys: CanaryKeys) -> list[str]:
    if not keys.group or keys.ballast >= 0.8 * (least := least_ballast(claim, keys.groups)):
        return []
    return [
        f"if the job hides small groups, a `ballast` of {keys.ballast:,} is too little for the canaries' groups to "
        f"appear: this claim needs a threshold of about {least:,} people or more"
    ]


def checked(monitor: MonitorConfig, folder: Path) -> tuple[list[str], list[str]]:
    """Facts and warnings. The job is run once, with fewer canaries. Raises `DpwatchError` or `CanaryError`."""
    assert monitor.canaries
    rules, keys = monitor.rules, monitor.canaries
    if keys.over:
        return _rehearsed(monitor, folder)
    facts = [f"Claims {rules.claim}; judges each release by {keys.count:,} canaries."]
    facts += [in_words(f"Noise cut to {cut:g}", delay(rules, keys, cut)) for cut in _CUTS]
    warnings = ["these canaries are too few to show even a total leak"] * math.isinf(delay(rules, keys, 0).later)
    if not keys.group:
        return [*facts, "There is no `group`, so the job plants and scores its own canaries."], warnings
    facts.append(in_words("A bound or a clip that is missing altogether", delay(rules, keys, 0, kind=1)))
    if monitor.inputs.keys.x_file or monitor.inputs.keys.x is not msgspec.UNSET or monitor.calling.callable:
        facts += _design(monitor, folder)
    if not monitor.calling.callable:
        return facts, warnings + ballast_warnings(rules.claim, keys)
    fewer = msgspec.structs.replace(keys, count=min(keys.count, _TRIAL_CANARIES))
    trial = dataclasses.replace(monitor, canaries=fewer)
    with contextlib.redirect_stdout(sys.stderr):  # a job may print
        job, (design, _) = load_mechanism(monitor, folder), _designed(trial, folder)
        if design.rows > _TRIAL_ROWS or design.all_groups > _TRIAL_GROUPS:
            untried = f"the job was not tried, since even {fewer.count:,} canaries are {design.rows:,.0f} rows"
            return facts, [*warnings, f"{untried}; `dpwatch audit` runs it", *ballast_warnings(rules.claim, keys)]
        release, more, *_ = next(judged_runs(trial, job, folder, None))
    facts.append(f"In a trial run of the job, {release.seen:,} of {release.planted:,} canaries left a trace.")
    return facts, warnings + more + [NO_TRACE] * (not release.seen)


def _rehearsed(monitor: MonitorConfig, folder: Path) -> tuple[list[str], list[str]]:
    """The trial takes the runs that teach and one more, so that a job which drops the canaries is told why."""
    asked = monitor.canaries
    assert asked
    most = min(asked.count, max(_TRIAL_GROUPS // asked.groups, FEWEST_CANARIES))
    fewer = dataclasses.replace(monitor, canaries=msgspec.structs.replace(asked, count=most))
    rules, rehearsal = monitor.rules, Rehearsal(fewer, folder)
    keys = msgspec.structs.replace(asked, count=rehearsal.canaries)
    rows, odds = rows_a_run(keys, rehearsal.recipe.replace), 1 / rules.alpha
    facts = [f"Claims {rules.claim}; rehearses with {keys.count:,} canaries: {', '.join(rehearsal.cast.kinds)}."]
    for cut in _CUTS:
        runs = runs_needed(rules, keys, cut, odds)
        facts.append(audit_in_words(f"Noise cut to {cut:g}", min(runs), rows))
        facts += [audit_in_words("In one part alone, it", max(runs[1:]), rows)] if rules.parts else []
    facts.append(in_words(f"In a monitor, noise cut to {_CUTS[0]:g}", delay(rules, keys, _CUTS[0])))
    hopeless = math.isinf(min(runs_needed(rules, keys, 0, odds)))
    warnings = ["these canaries are too few to show even a total leak; give `parts` their own claims"] * hopeless
    if keys.count == most < asked.count:
        warnings.append(f"these figures are for {most:,} canaries, and more make very large runs; lower `count`")
    if not monitor.calling.callable:
        return facts, warnings
    if rows * TEACHING_RUNS > _TRIAL_ROWS * 2:
        return facts, [*warnings, f"the job was not tried, since a run is {rows:,} rows; `dpwatch audit` runs it"]
    with contextlib.redirect_stdout(sys.stderr):  # a job may print
        job, lessons, rng = load_mechanism(monitor, folder), rehearsal.lessons(), np.random.default_rng()
        for number in range(TEACHING_RUNS + 1):
            deal = rehearsal.deal(number, rng)
            release = rehearsal.release(lessons, deal, rehearsal.run(job, deal), None, "trial")
    assert release
    facts.append(f"In {TEACHING_RUNS + 1} trial runs, the release followed {release.seen:,} of the canaries.")
    dropped = "the release follows under half of the canaries, so faults take longer; does the job drop the others?"
    return facts, warnings + [dropped] * (2 * release.seen < release.planted)


def _designed(monitor: MonitorConfig, folder: Path) -> tuple[Design, Traits]:
    canaries, planting, _ = new_set(recipe_of(monitor, table_of(monitor, folder), folder))
    return canaries.key.design, planting.traits


def _design(monitor: MonitorConfig, folder: Path) -> list[str]:
    design, traits = _designed(monitor, folder)
    numbers = [name for name, cell in traits.rows[LIMITS][0].items() if type(cell) in (int, float)]
    kept = [name for name in numbers if name not in (*traits.measured, *traits.varying, *design.group, traits.unit)]
    unmeasured = f"They keep the first row's value in {kept[:20]}: if the job sums one, give its `max` in the `domain`."
    unclipped = design.has_numbers and all(kind.name != OUTLIER for kind in design.kinds)
    return [
        f"The kinds: {', '.join(f'{kind.count:,} {kind.name}' for kind in design.kinds)}.",
        f"They add about {float(f'{design.rows:.2g}'):,.0f} rows to the job's input, in {design.all_groups:,} groups.",
        *[unmeasured] * bool(kept),
        *["Clipping is not tested: give a column `beyond = true` in the `domain`."] * unclipped,
    ]

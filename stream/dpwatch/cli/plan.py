"""`dpwatch plan`."""

import enum
import math
import re
from typing import Annotated

import typer

from dpwatch.claims import ApproximateDP, Claim
from dpwatch.claims.noise import Gaussian, Laplace, Noise
from dpwatch.cli import canary_advice
from dpwatch.cli.options import Delta, DpSgd, Epsilon, Mu, Points, Rdp, Rho, rules_from
from dpwatch.cli.terminal import complain, say, say_json
from dpwatch.errors import DpwatchError
from dpwatch.experiments import time_to_catch
from dpwatch.experiments.time_to_catch import EventLeak, NoiseCut, Violation
from dpwatch.limits import MAX_SAMPLES
from dpwatch.names import label
from dpwatch.rules import Rules
from dpwatch_probe.canaries.design import FEWEST_CANARIES, CanaryKeys
from dpwatch_probe.canaries.release import MAX_CANARIES

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PRACTICAL_CALLS = 1e9  # over a year of the default windows


class NoiseName(enum.StrEnum):
    gaussian = "gaussian"
    laplace = "laplace"


_NOISES: dict[NoiseName | None, type[Noise]] = {NoiseName.gaussian: Gaussian, NoiseName.laplace: Laplace}


def plan(
    epsilon: Epsilon = None,
    delta: Delta = None,
    rho: Rho = None,
    mu: Mu = None,
    rdp: Rdp = None,
    curve: Points = None,
    dp_sgd: DpSgd = None,
    noise: Annotated[NoiseName | None, typer.Option(help="The mechanism's. Gaussian is tested as the key is.")] = None,
    cut_to: Annotated[
        float | None, typer.Option(metavar="SHARE", help="A fault worth catching: the noise's scale times this.")
    ] = None,
    true_epsilon: Annotated[
        float | None, typer.Option(help="Or: the ε that one event shows; inf for a sure leak.")
    ] = None,
    probability: Annotated[float, typer.Option(help="Of that event, on its likelier side.")] = 0.5,
    interval: Annotated[
        str | None, typer.Option(metavar="TIME", help="Between windows: 30s, 5m or 2h. Default: 60s; 1d for canaries.")
    ] = None,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Calls a side in a window. Default: 750.")] = None,
    delay: Annotated[str | None, typer.Option(metavar="TIME", help="Find the n for this mean delay.")] = None,
    alpha: Annotated[float, typer.Option(help="The chance of a false alarm in `horizon` windows.")] = 0.05,
    horizon: Annotated[int | None, typer.Option(metavar="WINDOWS", help="Default: a year of windows.")] = None,
    canaries: Annotated[int | None, typer.Option(metavar="N", help="Plan for a job with N canaries a release.")] = None,
    rehearsal: Annotated[bool, typer.Option("--rehearsal", help="The job is run on made-up rows alone.")] = False,
    independent: Annotated[bool, typer.Option("--independent", help="As that key of `canaries`.")] = False,
    groups: Annotated[int, typer.Option(min=1, metavar="N", help="As that key of `canaries`.")] = 1,
    ballast: Annotated[int, typer.Option(min=0, metavar="N", help="As that key of `canaries`.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON.")] = False,
) -> None:
    """Estimate the delay and the calls to catch a violation, or the n for a wanted delay."""
    seconds = _seconds(interval or ("60s" if canaries is None else "1d"), "--interval")
    claim = {"epsilon": epsilon, "delta": delta, "rho": rho, "mu": mu, "rdp": rdp, "curve": curve, "dp_sgd": dp_sgd}
    if noise is NoiseName.gaussian and (epsilon, rho) != (None, None):
        claim["noise"] = noise.value
    rules = rules_from(**claim, interval=seconds, alpha=alpha, horizon=horizon, samples=samples)
    if (cut_to is None) == (true_epsilon is None):
        raise DpwatchError("name one violation to catch: --cut-to SHARE of the noise, or --true-epsilon")
    violation, story = (
        _noise_cut(rules.claim, noise, cut_to or 0)
        if true_epsilon is None
        else _event(rules.claim, true_epsilon, probability)
    )
    if canaries is not None:
        if cut_to is None or samples is not None:
            raise DpwatchError("--canaries goes with --cut-to, and takes no --samples")
        if not FEWEST_CANARIES <= canaries <= MAX_CANARIES:
            raise DpwatchError(f"--canaries takes from {FEWEST_CANARIES} to {MAX_CANARIES:,}")
        group, over = ["any"] * (not rehearsal and "dp_sgd" not in rules.claim.keys), ["any"] * rehearsal
        keys = CanaryKeys(
            count=canaries, group=group, over=over, groups=groups, ballast=ballast, independent=independent
        )
        if delay is not None:
            keys = canary_advice.fewest_canaries(rules, keys, cut_to, _seconds(delay, "--delay") / seconds)
        _say_releases(rules, keys, cut_to, seconds, as_json)
        return
    if rehearsal or independent or ballast or groups > 1:
        raise DpwatchError("--rehearsal, --independent, --groups and --ballast go with --canaries N")
    if delay is not None and samples is not None:
        raise DpwatchError("give --samples to get the delay, or --delay to get the samples")
    practical = 2 * rules.samples * time_to_catch.least_windows(violation, rules) <= _PRACTICAL_CALLS
    if not practical and cut_to is not None:
        _say_impractical(rules, violation, story, as_json)
        return
    n, found = _delay(violation, rules, None if delay is None else _seconds(delay, "--delay") / seconds)

    calls, bounded = round(2 * n * found.mean), math.isfinite(found.slow)
    if as_json:
        figures = {"windows": found.mean, "seconds": found.mean * seconds, "calls": calls}
        slow = found.slow if bounded else None
        say_json({"samples": n, **figures, "windows_90": slow, "claim": str(rules.claim), "practical": practical})
        return
    how = "declared event" if isinstance(violation, EventLeak) else "no event given"
    say(
        f"With samples = {n}, a window every {_duration(seconds)}, and a claim of {rules.claim}:",
        story,
        f"It is caught after {'' if bounded else 'at least '}{found.mean:,.1f} windows on average: "
        f"{_duration(found.mean * seconds)}, and {calls:,} calls.",
        *([f"Nine times in ten it takes at most {_duration(found.slow * seconds)}."] if bounded else []),
        *([] if practical else ["So this cannot be tested in any practical number of calls."]),
        f"Watching costs {2 * n / seconds:,.3g} calls a second for each pair.",
        f"{f'From {found.runs} simulated runs' if found.runs else 'Extrapolated'}, for one pair and {how}.",
        *_caveat(rules.claim, violation),
    )


def _say_releases(rules: Rules, keys: CanaryKeys, cut_to: float, seconds: float, as_json: bool) -> None:
    found = canary_advice.delay(rules, keys, cut_to)
    runs = min(canary_advice.runs_needed(rules, keys, cut_to, 1 / rules.alpha)) if keys.over else math.inf
    rows, fault = canary_advice.rows_a_run(keys), f"{rules.claim.usual_noise.__name__} noise cut to {cut_to:g}"
    for warning in canary_advice.ballast_warnings(rules.claim, keys):
        complain(warning, "warning")
    if as_json:
        first, later = (None if math.isinf(releases) else releases for releases in found)
        figures = {"windows": first, "windows_later": later, "seconds": first and first * seconds}
        figures |= {"audit_runs": None if math.isinf(runs) else runs, "rows": rows} if keys.over else {}
        say_json({"canaries": keys.count, **figures, "claim": str(rules.claim), "practical": later is not None})
        return
    days = " and ".join(_duration(releases * seconds) for releases in found)
    say(
        f"With {keys.count:,} canaries, a release every {_duration(seconds)}, and a claim of {rules.claim}:",
        canary_advice.in_words(fault, found),
        *[f"That is {days}."] * math.isfinite(found.later),
        *[canary_advice.audit_in_words(fault, runs, rows)] * bool(keys.over),
        *["This assumes that the job spends its whole claim on a canary, whose groups appear."]
        * bool(keys.group or keys.over),
    )


def _event(claim: Claim, true_epsilon: float, probability: float) -> tuple[Violation, str]:
    if not isinstance(claim, ApproximateDP):
        raise DpwatchError(f"--true-epsilon is for a plain (ε, δ); for {claim}, give --cut-to SHARE")
    if not true_epsilon > claim.epsilon + 1e-6:
        raise DpwatchError("--true-epsilon must be above --epsilon, or there is no violation to catch")
    if not claim.delta + 1e-9 < probability <= 1:
        raise DpwatchError("--probability must be above δ and at most 1")
    leak = EventLeak(probability, (probability - claim.delta) * math.exp(-true_epsilon))
    rates = f"{100 * leak.p:.3g}% likely on one input and {100 * leak.q:.3g}% on the other"
    return leak, f"A true ε of {true_epsilon:g} makes an event {rates}."


def _noise_cut(claim: Claim, name: NoiseName | None, share: float) -> tuple[Violation, str]:
    """With no noise named, an ε beside a δ is taken to come from Gaussian noise, as it usually does."""
    if not 0 < share < 1:
        raise DpwatchError("--cut-to is the share of the noise's scale that is left: above 0 and below 1")
    noise = _NOISES.get(name) or (Gaussian if claim.keys.get("delta") else claim.usual_noise)
    cut = NoiseCut(noise, claim.largest_shift(noise), share)
    spent = claim.in_words(claim.spent_by(cut.cut))
    return cut, f"{noise.__name__} noise cut to {share:g} of the scale that the claim needs spends {spent}."


def _delay(violation: Violation, rules: Rules, windows: float | None) -> tuple[int, time_to_catch.Delay]:
    if windows is None:
        return rules.samples, time_to_catch.delay(violation, rules)
    if windows < 1:
        raise DpwatchError("--delay cannot be shorter than --interval: a verdict takes a window")
    if answer := time_to_catch.samples_for(violation, rules, windows):
        return answer
    raise DpwatchError(f"even {MAX_SAMPLES:,} samples a window are too few; shorten --interval or allow more time")


def _say_impractical(rules: Rules, violation: Violation, story: str, as_json: bool) -> None:
    if as_json:
        unknown = dict.fromkeys(["windows", "seconds", "calls", "windows_90"])
        say_json({"samples": rules.samples, **unknown, "claim": str(rules.claim), "practical": False})
        return
    say(
        f"A claim of {rules.claim} cannot be tested against this fault in any practical number of calls.",
        story,
        f"That breaks the claim only in events so rare that a monitor would need over {_PRACTICAL_CALLS:,.0f} calls.",
        *_caveat(rules.claim, violation),
    )


def _caveat(claim: Claim, violation: Violation) -> list[str]:
    if not isinstance(claim, ApproximateDP) or not claim.delta:
        return []
    if isinstance(violation, EventLeak):
        return ["Too little Gaussian noise makes no such event, and is far slower to show: see --cut-to."]
    return ['With the key noise = "gaussian" it shows far sooner: see --noise gaussian.'] * (
        violation.noise is Gaussian
    )


def _seconds(text: str, flag: str) -> float:
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*(s|m|h|d|min|)\s*", text)
    if not match or not float(match[1]):
        raise DpwatchError(f"{flag} takes a time above 0, such as 90s, 5m, 2h or 1d, not '{label(text)}'")
    return float(match[1]) * _UNITS[match[2][:1] or "s"]


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}".replace(".0 ", " ")
    return f"{seconds:.3g} s"

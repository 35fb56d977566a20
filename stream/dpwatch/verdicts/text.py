"""A verdict in words, a sentence or two a line: for terminals, pages, logs and JUnit alike."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

from dpwatch.names import label
from dpwatch.verdicts.verdict import CauseKind, Proof, Verdict

_TOO_LITTLE = (
    "Likely cause: too little noise for what one person changes. "
    "On this pair it would have to be about {0:,g} times as large (between {1:,g} and {2:,g})."
)
CAUSES: dict[CauseKind, str] = {
    "copy": "Likely cause: the output holds {subject}.",
    "no_clip": "Likely cause: no clip. One value, {0:,.6g}, lies far from the input's others, "
    "and it moves {subject} by about {1:,g}.",
    "input_order": "Likely cause: the output depends on the order of the input's rows, "
    "as when only the first few are kept.",
    "output_order": "Likely cause: the order of the output's rows or keys follows the input. "
    "Sort them by a public key.",
    "pandas_index": "Likely cause: the output's pandas index gives the input away. "
    "Sort the rows by a public key, and return `reset_index(drop=True)`.",
    "shared_noise": "Likely cause: several numbers of the output share their noise, so it cancels between them. "
    "Draw each one's noise separately; a forgotten `size=` is the usual slip.",
    "exact_total": "Likely cause: a total has no noise of its own, as when noisy numbers are fitted to the true one.",
    "overlapping": "Likely cause: several numbers together have too little noise, "
    "as when they share their noise, or tables that overlap each spend the whole budget.",
    "no_noise": "Likely cause: on each input, {subject} repeats from call to call. "
    "That looks like no noise in that part, a value copied from the input, a fixed seed or a cache.",
    "reused_noise": "Likely cause: {subject}. The proof assumed fresh noise, but reused noise is a leak itself.",
    "too_little_noise": _TOO_LITTLE,
    "too_much_sensitivity": f"{_TOO_LITTLE} Check that each person's values are clipped, and their rows limited.",
    "gaussian_noise": "Likely cause: the noise looks Gaussian, and no amount of Gaussian noise gives δ = 0.",
    "noise_share": "Likely cause: too little noise. The scores fit {0:.2g} times the noise that the claim needs.",
    "reported": "{subject}",
}
ASSUMED = (
    "Assumed: each part is computed from its own share alone. "
    "A step that makes parts agree mixes their shares, and then only the whole claim holds."
)
_NO_CAUSE = "dpwatch cannot name the cause from this proof. Its details, and the code's last change, are the clues."
_ON_ONE_PERSON = "more about one person than the claim allows."
_LEAKS: dict[CauseKind | None, str] = {
    "copy": "The output repeats a value from one person's data.",
    "no_clip": "A person with an extreme value stands out in the output.",
    "input_order": f"Which rows the output uses reveals {_ON_ONE_PERSON}",
    "output_order": f"The order of the output reveals {_ON_ONE_PERSON}",
    "pandas_index": f"The output's row labels reveal {_ON_ONE_PERSON}",
    "shared_noise": f"The answers together reveal {_ON_ONE_PERSON}",
    "overlapping": f"The answers together reveal {_ON_ONE_PERSON}",
    "exact_total": "The answers add up to an exact total, which shows what one person changed.",
}
BLIND_STEPS = {
    "no_window": "Check that the probe runs, and sends under this monitor's name.",
    "stale": "Check that the probe or the job still runs, and that its batches arrive.",
    "repeating": "Look for workers that were forked with one random state, a fixed seed, or a cache.",
    "stopped": "Look for a spent budget, a rate limit, an error page or a cache.",
    "raising": "Call the mechanism on the probe's input, to see the error. A spent budget is the usual cause.",
    "unreadable": "Return plain values, and check the names that events and parts look for.",
    "untested": "Wait for more data. If a parameter of a training run is named, fix it.",
    "too_few": "Send more data. `dpwatch plan` says how much.",
    "no_canaries": "Check the job's joins and filters, or raise `ballast`.",
}
"""What to do for each cause of blindness."""
GLOSSARY = (
    "x and x′ are two inputs that differ by one person, and an event is a set of outputs. "
    "The claim limits how much more often any event may happen on one of them than on the other."
)
_CANARY_GLOSSARY = (
    "Canaries are made-up people, each put in or left out by a secret coin. "
    "The claim limits how often those coins can be guessed from the release."
)
_NAMED_PAIRS = 6


class Step(NamedTuple):
    """Something to do, and the command that does it, if there is one."""

    words: str
    command: str = ""

    def __str__(self) -> str:
        return f"{self.words} {self.command}".rstrip()


class Account(NamedTuple):
    """An alarm in three parts, and then its statistics, whose words `glossary` explains."""

    leak: str
    cause: str
    steps: tuple[Step, ...]
    statistics: tuple[str, ...]
    glossary: str


def account(proof: Proof, name: str, config: str = "CONFIG") -> Account:
    """Of the alarm of the monitor `name`, whose config file is `config`."""
    glossary = _CANARY_GLOSSARY if proof.canaries else GLOSSARY
    return Account(leak(proof), likely_cause(proof), steps(proof, name, config), tuple(statistics(proof)), glossary)


def leak(proof: Proof) -> str:
    """What leaked, in one plain sentence."""
    plain = f"The {'release' if proof.canaries else 'output'} reveals {_ON_ONE_PERSON}"
    return _LEAKS.get(proof.cause.kind if proof.cause else None, plain)


def likely_cause(proof: Proof) -> str:
    cause = proof.cause
    return CAUSES[cause.kind].format(*cause.figures, subject=cause.subject) if cause else _NO_CAUSE


def steps(proof: Proof, name: str, config: str = "CONFIG", *flags: str) -> tuple[Step, ...]:
    """From a monitor's alarm to its end. The commands are safe to paste into a POSIX shell. `flags` are `resolve`'s."""
    name, config = label(name), "./" * config.startswith("-") + config
    reason, hold = (
        [*flags, "--reason", "what was fixed"],
        "Hold back its releases, and roll" if proof.canaries else "Roll",
    )
    resolve = [*reason, "--", config, name] if name.startswith("-") else [config, name, *reason]
    return (
        Step(f"{hold} back version {proof.version or 'unknown'}."),
        Step("Reproduce the leak, and test the fix:", shlex.join(["dpwatch", "audit", config, "--monitor", name])),
        Step("Once the fix runs, clear the alarm:", shlex.join(["dpwatch", "resolve", *resolve])),
    )


def lines(verdict: Verdict, next_steps: Sequence[Step] = ()) -> list[str]:
    return [headline(verdict), *details(verdict, next_steps)]


def headline(verdict: Verdict) -> str:
    claim, proof, step = verdict.claim, verdict.proof, "calls" if verdict.step == "call" else f"{verdict.step}(s)"
    if proof and verdict.calls is None:
        return accusation(proof)
    if proof:
        return f"The claim of {_refuted(proof)} is violated: proved in {proof.window:,} {step}."
    if verdict.problem:
        return f"Could not judge: {verdict.problem}."
    if verdict.calls is not None:
        return f"No violation of {claim} found in {verdict.calls:,} {step}."
    seen = f"{verdict.windows:,} {step}" if verdict.windows else "part of a window"
    return f"No violation found in {seen}, claiming {claim}."


def details(verdict: Verdict, next_steps: Sequence[Step] = (), *, table: bool = True) -> list[str]:
    """What stands behind the headline, with a `table` of the parts in a fixed-width font."""
    claim, bound = verdict.claimed, verdict.lower_bound
    if (proof := verdict.proof) and (next_steps or verdict.calls is None):
        told = account(proof, "")
        to_do = [f"{'Then' if index else 'Next'}: {step}" for index, step in enumerate(next_steps)]
        said = [told.leak, told.cause, *to_do, told.glossary, *verdict.inputs, *told.statistics]
    elif proof:  # an audit's text is its counterexample
        said = [*verdict.inputs, *statistics(proof, *[likely_cause(proof)] * bool(proof.cause))]
    elif verdict.problem:
        return []
    else:
        said = [_canaries_reach(verdict)] if verdict.canaries else _coverage(verdict)
        if verdict.parts and None in verdict.untested:
            said = [f"Only the parts were in reach: even a total leak would not yet have refuted {claim}."]
        said += [ASSUMED] * bool(verdict.parts)
    if bound > 0 if verdict.canaries else verdict.calls is None and bound > claim.amount:
        said.append(f"The {claim.unit} really spent{' in all' * bool(verdict.parts)} is at least {bound:.3g}.")
    return [*said, *(_parts_table(verdict) if table and verdict.parts else ()), *verdict.notes]


def accusation(proof: Proof) -> str:
    """The headline of a monitor's alarm."""
    where = f"{proof.pair}, at release" if proof.canaries else f"pair {proof.pair}, at window"
    when = f"on {where} {proof.window}" if proof.window else "in one release"
    return f"VIOLATION of {_refuted(proof)} by version {proof.version}, {when}."


def explanation(proof: Proof) -> list[str]:
    """All that a proof says by itself, for logs and JSON."""
    return [leak(proof), *[likely_cause(proof)] * bool(proof.cause), *statistics(proof)]


def statistics(proof: Proof, *remarks: str) -> list[str]:
    """What breaks the claim and by how much, any `remarks` on that, and the line to paste."""
    said, backwards = [], proof.direction != "forward"
    if excess := proof.divergence:
        name = "Kullback–Leibler divergence" if excess.order < 1.001 else f"Rényi divergence of order {excess.order:g}"
        size = f"is about {excess.value:.3g}, give or take {excess.margin:.2g}"
        said = [
            f"No single event clearly breaks the claim. What breaks it is {proof.event}.",
            f"Its {name}, {'x′ from x' if backwards else 'x from x′'}, "
            f"{size if excess.value > excess.cap else 'cannot be measured well from so few calls'}; "
            f"{proof.claim} allows at most {excess.cap:.3g}.",
        ]
    elif any(proof.rates):
        (often, high), (seldom, low) = list(zip(("x", "x′"), proof.rates, strict=True))[:: -1 if backwards else 1]
        said = [
            f"The event: {proof.event}.",
            f"It happens in {_percent(high)} of recent calls on {often} and {_percent(low)} on {seldom}; "
            f"{proof.claim} allows at most {_percent(proof.claim.allowed(low))} on {often}.",
        ]
        if proof.samples:
            on_x, on_x_prime = (f"{hits:,} of {proof.samples:,}" for hits in proof.hits)
            said.append(f"In window {proof.window} it was hit by {on_x} outputs on x and {on_x_prime} on x′.")
        if proof.ranges:
            on_x, on_x_prime = (" to ".join(map(_percent, each)) for each in proof.ranges)
            said.append(
                "The event was picked from these calls, so the gap may be a little high. "
                f"Its true rates may be {on_x} on x, and {on_x_prime} on x′."
            )
    said += [*proof.notes, *remarks]
    said += [ASSUMED] * (proof.part is not None)
    return [*said, f"To watch it: events = [{proof.toml}]"] if proof.toml else said


def part_rows(verdict: Verdict) -> list[tuple[str, str, str, str]]:
    """A row of headings, and then one for each part."""
    rows = [("part", "claim", "spends at least", "")]
    for name, claim, bound in verdict.parts:
        remark = "violated" if name == verdict.part else "out of reach" * (name in verdict.untested)
        rows.append((label(name), str(claim), f"{bound:.3g}", remark))
    return rows


def _parts_table(verdict: Verdict) -> list[str]:
    rows = part_rows(verdict)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _refuted(proof: Proof) -> str:
    return str(proof.claim) if proof.part is None else f"{proof.claim} for part '{label(proof.part)}'"


def _coverage(verdict: Verdict) -> list[str]:
    """What a pass tried, how much of the claim it saw, and what it would have caught."""
    claim, pairs, subject = verdict.claimed, verdict.pairs, "monitor" if verdict.calls is None else "audit"
    named = ", ".join(f"'{label(name)}'" for name in pairs[:_NAMED_PAIRS]) + " and more" * (len(pairs) > _NAMED_PAIRS)
    by = " in the declared events" * verdict.declared_only
    if not verdict.difference:
        seen = (
            f"It saw no difference between the inputs{by}. That is right if their difference is clipped away or lost "
            f"in the noise, but it does not show how much noise there is, or a leak that this {subject} cannot read."
        )
    else:
        high, low, share = verdict.difference
        size = (
            f"about {share:.0%} of the gap that {claim} allows."
            if share < 1
            else f"that looks over what {claim} allows, but it may be chance and is not proved. "
            "More calls would settle it."
        )
        rates = f"{_percent(high)} and {_percent(low)}"
        seen = f"The largest difference that it measured{by} is an event with rates of {rates}: {size}"
    said = [f"Tried {len(pairs):,} pair(s): {named}.", seen]
    if verdict.reach is not None:
        rare = " It says nothing about δ." * bool(claim.keys.get("delta") or claim.keys.keys() & {"curve", "dp_sgd"})
        said.append(
            f"If the fault were too little plain noise in what it could read, this {subject} would very likely have "
            f"caught {claim.in_words(verdict.reach)} on these pairs. It could have missed any other leak.{rare}"
        )
    elif verdict.difference:
        said.append(f"This {subject} could have missed noise that is far too small.")
    return [*said, verdict.float_leak] if verdict.float_leak else said


def _canaries_reach(verdict: Verdict) -> str:
    if verdict.reach is None:
        return f"Even a total leak would take more {verdict.step}s than these to prove."
    return (
        f"If the fault were too little plain noise in every {verdict.step}, these canaries would very likely have "
        f"caught {verdict.claimed.in_words(verdict.reach)}. They could have missed a smaller, rarer or newer leak."
    )


def _percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"

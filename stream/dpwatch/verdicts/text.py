"""A verdict in words, a sentence or two a line: for terminals, pages, logs and JUnit alike."""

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
_NAMED_PAIRS = 6


def lines(verdict: Verdict) -> list[str]:
    return [headline(verdict), *details(verdict)]


def headline(verdict: Verdict) -> str:
    claim, proof, step = verdict.claim, verdict.proof, "release(s)" if verdict.canaries else "calls"
    if proof and verdict.calls is None:
        return accusation(proof)
    if proof:
        return f"The claim of {_refuted(proof)} is violated: proved in {proof.window:,} {step}."
    if verdict.problem:
        return f"Could not judge: {verdict.problem}."
    if verdict.calls is not None:
        return f"No violation of {claim} found in {verdict.calls:,} {step}."
    seen = f"{verdict.windows:,} {step if verdict.canaries else 'window(s)'}" if verdict.windows else "part of a window"
    return f"No violation found in {seen}, claiming {claim}."


def details(verdict: Verdict, *, table: bool = True) -> list[str]:
    """What stands behind the headline, with a `table` of the parts in a fixed-width font."""
    claim, bound = verdict.claimed, verdict.lower_bound
    if verdict.proof:
        said = [*verdict.inputs, *explanation(verdict.proof)]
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
    """What breaks the claim and by how much, the likely cause, and the line to paste."""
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
    said += proof.notes
    if cause := proof.cause:
        said.append(CAUSES[cause.kind].format(*cause.figures, subject=cause.subject))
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
        seen = (
            f"The largest difference that it measured{by} is an event with rates of {_percent(high)} and "
            f"{_percent(low)}: {f'about {share:.0%}' if share < 1 else 'about all'} of the gap that {claim} allows."
        )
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
        return "Even a total leak would take more releases than these to prove."
    return (
        "If the fault were too little plain noise in every release, these canaries would very likely have caught "
        f"{verdict.claimed.in_words(verdict.reach)}. They could have missed a smaller, rarer or newer leak."
    )


def _percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"

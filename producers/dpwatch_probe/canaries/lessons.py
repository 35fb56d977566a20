"""What a rehearsal deals out in each run, and what it learns from the releases.

A run is scored by what earlier runs taught and by its own release. Its coins are opened only after that, so poor lessons
lose power and never validity.
"""

import io
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dpwatch_probe.canaries.crowds import TEACHING_RUNS as TEACHING_RUNS
from dpwatch_probe.canaries.crowds import crowds, run_of
from dpwatch_probe.canaries.design import CAUSES, LIMITS, CanaryError
from dpwatch_probe.canaries.followers import EXACT, Followers, follow
from dpwatch_probe.canaries.numbers import MOST_ENTRIES, ReleaseLayout
from dpwatch_probe.canaries.release import Tally, tally
from dpwatch_probe.canaries.weighing import Evidence, Weights
from dpwatch_probe.reading.paths import written
from dpwatch_probe.reading.results import to_tree
from dpwatch_probe.repeats import marks_of

LESSONS_FORMAT = 1

_TALLY = "the numbers that follow them"
_MOST_COLUMNS = 48  # that are weighed apart, beside one for the rest of each part
_FAR = 5.0  # standard deviations
_LOST = 1e6  # people, that a number reads as if a canary past the limits wiped it out


class Deal(NamedTuple):
    """`people` at the limits for each canary, and one more of this `kind` where its coin is true."""

    people: np.ndarray
    coins: np.ndarray | None
    kind: str = LIMITS


class Taken(NamedTuple):
    """`seen` canaries have a number that follows them. With a `problem`, no run can be judged."""

    tallies: list[Tally]
    seen: int
    marks: list[int]
    problem: str | None


def deal(number: int, canaries: int, ballast: int, rng: np.random.Generator) -> Deal:
    """Runs are numbered from 0. None depends on what was learned, so they can run at the same time."""
    if number < TEACHING_RUNS:
        return Deal(crowds(canaries, ballast)[number], None)
    return Deal(np.full(canaries, ballast), rng.random(canaries) < 0.5)


class _Learned(msgspec.Struct):
    canaries: int
    parts: list[str]
    lessons: int = LESSONS_FORMAT
    layout: Any = None
    first: Any = None
    """The first release, until the second shows the keys of its tables."""
    crowds: dict[int, np.ndarray] = {}
    paths: dict[int, np.ndarray] = {}
    problem: str | None = None
    followers: Followers | None = None
    names: list[str] = []
    within: list[list[str]] = []
    """For each of the followers' columns, the parts that it is in."""
    weights: Weights | None = None


class Lessons:
    """Takes the runs of one version of a job: first those that teach, in any order."""

    def __init__(self, canaries: int, parts: Iterable[str] = ()) -> None:
        self._learned, self._layout = _Learned(canaries, list(parts)), ReleaseLayout(canaries)

    def take(self, deal: Deal, output: Any, rng: np.random.Generator) -> Taken:
        """`output` is whatever the job gave."""
        learned, tree = self._learned, to_tree(output, most=MOST_ENTRIES)
        if deal.coins is None and not (learned.followers or learned.problem):
            self._teach(deal.people, tree)
        if not learned.followers:
            return Taken([], 0, [], learned.problem)
        seen = int(np.count_nonzero(np.bincount(learned.followers.owner)))
        if deal.coins is None:
            return Taken([], seen, [], None)
        vector = self._layout.flatten(tree).vector
        return Taken(self._judge(deal, vector, rng), seen, _marks(learned.followers, deal, vector), None)

    def dump(self) -> bytes:
        stored = msgspec.structs.replace(self._learned, layout=self._layout.stored())
        return msgspec.msgpack.encode(stored, enc_hook=_packed)

    @classmethod
    def load(cls, data: bytes) -> "Lessons":
        """Raises `CanaryError` for anything but what `dump` gave."""
        try:
            decoder = msgspec.msgpack.Decoder(dict[str, Any], ext_hook=lambda _, array: np.load(io.BytesIO(array)))
            if (fields := decoder.decode(data))["lessons"] != LESSONS_FORMAT:
                raise ValueError(f"this release reads format {LESSONS_FORMAT} only")
            learned = msgspec.convert(fields, _Learned)
            lessons = cls(learned.canaries)
            lessons._layout.restore(learned.layout)
        except (msgspec.MsgspecError, ValueError, KeyError, TypeError, EOFError) as error:
            raise CanaryError(f"the stored lessons cannot be read: {error}") from error
        lessons._learned, learned.layout = learned, None
        return lessons

    def _teach(self, people: np.ndarray, tree: Any) -> None:
        learned, layout, run = self._learned, self._layout, run_of(people)
        learned.crowds[run] = people
        if len(learned.crowds) == 1:
            learned.first = tree
            return
        if not learned.paths:
            layout.meet(learned.first)
            layout.meet(tree)
            learned.paths[next(iter(learned.crowds))], learned.first = layout.flatten(learned.first).vector, None
        _, learned.paths[run], unread = layout.flatten(tree)
        if len(learned.paths) < TEACHING_RUNS:
            return
        paths = np.empty((TEACHING_RUNS, layout.size))
        for run, path in enumerate(paths):
            known = learned.paths.pop(run)
            path[: len(known)], path[len(known) :] = known, layout.blanks[len(known) :]
        sizes = np.array([learned.crowds.pop(run) for run in range(TEACHING_RUNS)])
        if not (found := follow(paths, sizes, self._columns(np.ptp(np.nan_to_num(paths), axis=0) > 0))):
            learned.problem = f"the release cannot be read: {unread}" if unread else _UNMOVED
            return
        learned.followers, errors = found
        learned.weights = Weights.of(len(learned.names))
        precision = 1 / found[0].noise()[1]
        for each in errors:  # a fit leaves three of five degrees of freedom
            learned.weights.learn(self._evidence(each * np.sqrt(5 / 3), precision))

    def _columns(self, moving: np.ndarray) -> np.ndarray:
        """Name the columns that are weighed apart, and give the one of each position."""
        learned, places = self._learned, self._layout.places()
        sizes = {form: int(moving[positions].sum()) for form, positions in places.items()}
        largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:_MOST_COLUMNS]
        pooled: dict[tuple[Any, ...], list[tuple[str, str]]] = {}
        for form in filter(sizes.get, places):
            parts = tuple(part for part in learned.parts if _holds(form, part))
            apart = form in largest and 4 * sizes[form] > learned.canaries
            pooled.setdefault((parts, form if apart else (form[0].partition("]")[0] * bool(parts))), []).append(form)
        columns = np.zeros(len(moving), np.int32)
        for column, ((parts, _), forms) in enumerate(pooled.items()):
            learned.names.append(_name(forms))
            learned.within.append(list(parts))
            for form in forms:
                columns[places[form]] = column
        return columns

    def _evidence(self, offsets: np.ndarray, precision: np.ndarray) -> Evidence:
        assert (followers := self._learned.followers)
        shape = self._learned.canaries, len(self._learned.names)
        cells = followers.owner * shape[1] + followers.column
        sums = (np.bincount(cells, each, shape[0] * shape[1]) for each in (offsets * precision, precision))
        return Evidence(*(each.reshape(shape) for each in sums))

    def _judge(self, deal: Deal, vector: np.ndarray, rng: np.random.Generator) -> list[Tally]:
        learned = self._learned
        assert learned.followers
        assert learned.weights
        assert deal.coins is not None
        followers, weights, column = learned.followers, learned.weights, learned.followers.column
        bias, variance = followers.noise()
        added = followers.people(vector) - deal.people[followers.owner]
        precision = np.where(np.isnan(added), 0, 1 / variance)
        if deal.kind != LIMITS:  # a number that was always there, and is not now
            lost = np.isnan(added) & (followers.judged[0] == followers.judged[0].max()) & followers.judged[0].any()
            added[lost], precision[lost] = _LOST, 1 / variance[lost]
        added = np.nan_to_num(added)
        offsets, gains = _centred(followers, added - bias, precision, deal.kind)
        usable = precision * (np.abs(offsets) < 1 + _FAR * np.sqrt(variance) / gains[column]) * gains[column] ** 2
        evidence = self._evidence(offsets, usable)
        chosen = {
            part: [at for at, parts in enumerate(learned.within) if part in ("", *parts)]
            for part in ("", *learned.parts)
        }
        odds = {part: weights.log_odds(evidence, columns, f"{deal.kind}/{part}") for part, columns in chosen.items()}

        # The coins are opened here.
        tallies = []
        for part, (scores, leaking) in odds.items():
            cause = self._cause(leaking, variance, deal.kind if gains[leaking[:1]].sum() > 1 else LIMITS)
            tallies.append(tally(LIMITS, _TALLY, deal.coins, scores.scaled, rng, cause, log_odds=True, part=part))
            weights.settle(scores, deal.coins)
        if deal.kind == LIMITS:
            coins = deal.coins[followers.owner]
            errors = added - bias - coins
            weights.learn(self._evidence(errors - followers.common(errors, usable)[column], usable))
            followers.learn(added - coins, precision)
        return tallies

    def _cause(self, leaking: list[int], variance: np.ndarray, kind: str) -> str:
        assert (followers := self._learned.followers)
        names = [self._learned.names[column] for column in leaking]
        if len(names) != 1:
            return f"{names[0]} and {names[1]} share their noise." if names else ""
        own = followers.column == leaking[0]
        if kind != LIMITS:
            return f"Canaries {kind} show in {names[0]}. {CAUSES.get(kind, '')}".strip()
        if followers.shared[1, leaking[0]] > followers.shared[0, leaking[0]] * np.median(variance[own]):
            return f"The numbers in {names[0]} share their noise."
        if (exact := own & (variance < 4 * EXACT)).any():
            fixed = np.ptp((followers.base / followers.slope)[exact]) > 0.1
            return f"There is no noise in {names[0]}{', or it is the same in every run' * bool(fixed)}."
        return f"There is too little noise for the claim, and {names[0]} tells most."


_UNMOVED = "no number in the release follows the canaries' crowds"


def _centred(
    followers: Followers, added: np.ndarray, precision: np.ndarray, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each number from halfway between its canary's two sides, in steps of the canary; and that step, by column.

    About half the coins are true. So a column's mean shows the noise that it shares, or that canaries past the limits
    move it by more than one person. No coin is read.
    """
    column, columns = followers.column, followers.shared.shape[1]
    mean, shared = followers.mean(added, precision), followers.shared[1] / followers.shared[0]
    chance = 1 / np.bincount(column, precision, columns).clip(1e-300) + 0.25 / np.bincount(column, None, columns).clip(
        1
    )
    far = (np.abs(mean - 0.5) > _FAR * np.sqrt(chance + shared)) & (np.abs(mean) > 0.5) & (kind != LIMITS)
    steps = np.where(far, 2 * mean, 1.0)
    common = np.where(far, 0, (mean - 0.5) * shared / (shared + chance))
    offsets = (added - common[column]) / steps[column] - 0.5
    return np.where(far[column], offsets.clip(-1, 1), offsets), np.abs(steps)


def _marks(followers: Followers, deal: Deal, vector: np.ndarray) -> list[int]:
    """Noise from a fixed seed looks like none, but for a base that is ragged. No bet is placed on these."""
    exact = followers.taught < EXACT
    people = (deal.people + deal.coins)[followers.owner]
    noise = (vector[followers.position] / followers.slope - people)[exact].round(2)
    return marks_of(noise) if deal.kind == LIMITS and exact.any() else []


def _holds(form: tuple[str, str], part: str) -> bool:
    """Whether a part names this key or column, or this file with or without its suffix."""
    step = written((part,))
    return form[0].startswith((step, step[:-2] + ".")) or form[1] == step


def _name(forms: list[tuple[str, str]]) -> str:
    """One column, or what several have in common."""
    steps = zip(*("".join(form).replace("]", "]\0").split("\0") for form in forms), strict=False)
    return "output" + "".join(each[0] if len(set(each)) == 1 else "[…]" for each in steps)


def _packed(array: np.ndarray) -> msgspec.msgpack.Ext:
    np.save(stream := io.BytesIO(), array, allow_pickle=False)
    return msgspec.msgpack.Ext(1, stream.getvalue())

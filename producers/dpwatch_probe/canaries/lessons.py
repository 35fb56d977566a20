"""What a rehearsal deals out in each run, and what it learns from the releases."""

import io
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dpwatch_probe.canaries.crowds import TEACHING_RUNS, crowds, run_of
from dpwatch_probe.canaries.design import LIMITS, CanaryError
from dpwatch_probe.canaries.followers import VIEWS, best_view, follow
from dpwatch_probe.canaries.numbers import MOST_ENTRIES, ReleaseLayout
from dpwatch_probe.canaries.predicting import Predictor
from dpwatch_probe.canaries.release import Tally
from dpwatch_probe.reading.results import Tree, to_tree

__all__ = ["TEACHING_RUNS", "Deal", "Lessons", "Taken", "deal"]

LESSONS_FORMAT = 1

_UNMOVED = "no number in the release follows the canaries' crowds"
_ALIKE = (
    "runs with different coins came out alike, as when a job rounds and adds no noise; "
    "choose a `ballast` at which one more person would change the release"
)


class Deal(NamedTuple):
    """`people` at the limits for each canary, and one more of this `kind` where its coin is true."""

    people: np.ndarray
    coins: np.ndarray | None
    kind: str = LIMITS


class Taken(NamedTuple):
    """`seen` canaries have a number that follows them. With a `problem`, there can be no verdict."""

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
    views: list[tuple[str, np.ndarray]] = []
    """The columns that are not read as they are: a name in `VIEWS`, and the positions."""
    predictor: Predictor | None = None
    alike: tuple[int, int] = (0, 0)
    """A checksum of the first judged release, and how many have had it, until one does not."""


class Lessons:
    """Takes the runs of one version of a job: first those that teach, in any order."""

    def __init__(self, canaries: int, parts: Iterable[str] = ()) -> None:
        self._learned, self._layout = _Learned(canaries, list(parts)), ReleaseLayout(canaries)

    def take(self, deal: Deal, output: Any, rng: np.random.Generator) -> Taken:
        """`output` is whatever the job gave."""
        learned, tree = self._learned, to_tree(output, most=MOST_ENTRIES)
        if deal.coins is None and not (learned.predictor or learned.problem):
            self._teach(deal.people, tree)
        if not (predictor := learned.predictor):
            return Taken([], 0, [], learned.problem)
        if deal.coins is None:
            return Taken([], predictor.seen, [], None)
        numbers = self._viewed(self._layout.flatten(tree).vector)[predictor.followers.position]
        checksum, (first, times) = zlib.crc32(numbers.data), learned.alike
        learned.alike = checksum, times + 1 if not times or (times > 0 and checksum == first) else -1
        if learned.alike[1] >= TEACHING_RUNS:
            return Taken([], 0, [], _ALIKE)
        tallies = predictor.judge(numbers, deal.people, deal.coins, deal.kind, learned.parts, rng)
        return Taken(
            tallies, predictor.seen, predictor.marks(numbers, deal.people + deal.coins) * (deal.kind == LIMITS), None
        )

    def dump(self) -> bytes:
        stored = msgspec.structs.replace(self._learned, layout=self._layout.stored())
        return msgspec.msgpack.encode(stored, enc_hook=_packed)

    @classmethod
    def load(cls, data: bytes) -> "Lessons":
        """Raises `CanaryError` for anything but what `dump` gave."""
        try:
            decoder = msgspec.msgpack.Decoder(dict[str, Any], ext_hook=_unpacked)
            if (fields := decoder.decode(data))["lessons"] != LESSONS_FORMAT:
                raise ValueError(f"this release reads format {LESSONS_FORMAT} only")
            learned = msgspec.convert(fields, _Learned)
            lessons = cls(learned.canaries)
            lessons._layout.restore(learned.layout)
        except (msgspec.MsgspecError, ValueError, KeyError, TypeError, EOFError) as error:
            raise CanaryError(f"the stored lessons cannot be read: {error}") from error
        lessons._learned, learned.layout = learned, None
        return lessons

    def _teach(self, people: np.ndarray, tree: Tree) -> None:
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
        columns = layout.columns(np.fmax.reduce(paths) > np.fmin.reduce(paths), learned.parts)
        views = ((best_view(paths, sizes, column.positions), column.positions) for column in columns)
        learned.views = [view for view in views if view[0]]
        if found := follow(self._viewed(paths), sizes, [column.positions for column in columns]):
            learned.predictor = Predictor.taught(*found, learned.canaries, columns)
        else:
            learned.problem = f"the release cannot be read: {unread}" if unread else _UNMOVED

    def _viewed(self, numbers: np.ndarray) -> np.ndarray:
        for name, positions in self._learned.views:
            numbers[..., positions] = VIEWS[name](numbers[..., positions])
        return numbers


def _packed(value: np.ndarray) -> msgspec.msgpack.Ext:
    np.save(stream := io.BytesIO(), value, allow_pickle=False)
    return msgspec.msgpack.Ext(1, stream.getvalue())


def _unpacked(_: int, data: memoryview) -> Any:
    return np.load(io.BytesIO(data), allow_pickle=False)

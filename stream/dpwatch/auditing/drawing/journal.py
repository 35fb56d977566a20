"""Resume format 1: a line of JSON for everything that an audit asked for and got, written as it happens.

An audit's choices follow from its seed and its outputs, so it resumes by running again on the outputs that are here.
"""

import contextlib
import dataclasses
import fcntl
import secrets
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from dpwatch.errors import DpwatchError
from dpwatch.names import label
from dpwatch.outputs.windows import Outputs

FORMAT = 1
_AGAIN = "name a new file, or remove this one to start again"


@dataclasses.dataclass
class Lot:
    """`n` outputs a side for the draw's source at index `line`, which are kept or lost together."""

    line: int
    n: int
    number: int = 0
    calls: int = 0
    raised: bool = False
    pair_specific: bool = False
    outputs: Outputs | None = None


class _Header(msgspec.Struct):
    dpwatch_resume: int


class _Entry(msgspec.Struct, tag_field="kind", tag=lambda name: name.strip("_").lower()):
    pass


class _Audit(_Entry):
    """Each run writes this first. The entries up to the next one are this monitor's."""

    monitor: str
    identity: dict[str, str]
    seed: int
    workers: int
    max_calls: int


class _Allowed(_Entry):
    """From here on, the audit planned for more calls."""

    max_calls: int


class _Opening(_Entry):
    hashes: list[str]


class _Asked(_Entry):
    pairs: list[str]
    n: int
    both: bool


class _Begun(_Entry):
    """Written before the calls. If no `_Ended` follows, they are lost."""

    line: int
    n: int


class _Ended(_Entry):
    """`lot` counts the draw's `_Begun` entries, from 0."""

    lot: int
    calls: int
    raised: bool
    pair_specific: bool
    outputs: msgspec.Raw


_decode = msgspec.json.Decoder(_Audit | _Allowed | _Opening | _Asked | _Begun | _Ended).decode


class Journal(contextlib.AbstractContextManager["Journal"]):
    """One monitor's part of the file. Raises `DpwatchError` for a file that is another audit's, or is damaged.

    A line is a checksum and an entry. The checksum covers all lines so far, so none can go missing unnoticed.
    """

    def __init__(
        self, path: Path, monitor: str, identity: dict[str, str], seed: int | None, workers: int, max_calls: int
    ) -> None:
        self._path, self._sum, self._lots, self._announced = path, 0, 0, False
        self._audit = _Audit(monitor, identity, secrets.randbits(63) if seed is None else seed, workers, max_calls)
        self.resumed = False
        self.opening: list[str] | None = None
        try:
            self._file = path.open("a+b")
        except OSError as error:
            raise DpwatchError(f"{path}: {error.strerror}") from None
        try:
            self._look_through()
        except BaseException:
            self._file.close()
            raise
        self.seed, self.workers, self.budget = self._audit.seed, self._audit.workers, self._audit.max_calls
        self._past = (entry for entry in self._entries() if not isinstance(entry, _Audit | _Opening))
        self._next = next(self._past, None)

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # `_write` has reported it
            self._file.close()

    def ask(self, pairs: list[str], n: int, both: bool) -> list[Lot]:
        """Start a draw, and return the lots that earlier runs sent for it."""
        lots: list[Lot] = []
        if self._next is None:
            self._write(_Asked(pairs, n, both))
        elif self._next != _Asked(pairs, n, both):  # going on would be a second test of the same outputs
            raise DpwatchError(f"{self._path}: this audit does not choose the pairs that its last run did; {_AGAIN}")
        else:
            while isinstance(entry := next(self._past, None), _Begun | _Ended):
                if isinstance(entry, _Begun):
                    lots.append(Lot(entry.line, entry.n))
                else:
                    lot = lots[entry.lot]
                    lot.calls, lot.raised, lot.pair_specific = entry.calls, entry.raised, entry.pair_specific
                    lot.outputs = _outputs(entry.outputs)
            self._next = entry
        self._lots = len(lots)
        return lots

    def allow(self, max_calls: int) -> None:
        """After each draw. The budget grows only where it did before, or past the end of the earlier runs."""
        while isinstance(self._next, _Allowed):
            self.budget, self._next = self._next.max_calls, next(self._past, None)
        if self._next is None and max_calls > self.budget:
            self.budget = max_calls
            self._write(_Allowed(max_calls))

    def begin(self, lot: Lot) -> None:
        lot.number, self._lots = self._lots, self._lots + 1
        self._write(_Begun(lot.line, lot.n))

    def end(self, lot: Lot) -> None:
        """Leaves the lot's outputs as a later run will read them."""
        assert lot.outputs is not None
        encoded = msgspec.Raw(lot.outputs.to_json())
        self._write(_Ended(lot.number, lot.calls, lot.raised, lot.pair_specific, encoded))
        lot.outputs = _outputs(encoded)

    def keep_opening(self, hashes: list[str]) -> None:
        self._write(_Opening(hashes))

    def _look_through(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DpwatchError(f"{self._path}: another audit is using this file") from None
        self._file.seek(0)
        if not (header := self._file.readline(100)):
            self._append(msgspec.json.encode(_Header(FORMAT)))
            return
        try:
            version = msgspec.json.decode(header, type=_Header).dpwatch_resume
        except ValueError:
            raise DpwatchError(f"{self._path}: this is not an audit's resume file; name a new file") from None
        if version != FORMAT:
            raise DpwatchError(f"{self._path}: it has resume format {version}, and this release has {FORMAT}; upgrade")
        for entry in self._entries():
            if isinstance(entry, _Opening):
                self.opening = entry.hashes
            elif isinstance(entry, _Audit):
                ours, theirs = self._audit.identity, entry.identity
                if changed := [f"`{label(key)}`" for key in ours | theirs if ours.get(key) != theirs.get(key)]:
                    raise DpwatchError(f"{self._path}: it holds an audit with another {', '.join(changed)}; {_AGAIN}")
                self._audit, self.resumed = entry, True

    def _entries(self) -> Iterator[_Entry]:
        """This monitor's. Nothing is written until they have all been read."""
        self._file.seek(0)
        end, self._sum, monitor = len(self._file.readline()), 0, None
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):  # the run was killed as it wrote this
                self._file.truncate(end)
                break
            end += len(line)
            if line.isspace():
                continue
            checksum, _, encoded = line.rstrip().removeprefix(b"[").removesuffix(b"]").partition(b",")
            self._sum = zlib.crc32(encoded, self._sum)
            try:
                if int(checksum) != self._sum:
                    raise ValueError
                entry = _decode(encoded)
            except ValueError:
                raise DpwatchError(f"{self._path}: line {number:,} is damaged; {_AGAIN}") from None
            monitor = entry.monitor if isinstance(entry, _Audit) else monitor
            if monitor == self._audit.monitor:
                yield entry

    def _write(self, entry: _Entry) -> None:
        for each in [entry] if self._announced else [self._audit, entry]:
            encoded = msgspec.json.encode(each)
            self._sum = zlib.crc32(encoded, self._sum)
            self._append(b"[%d,%s]" % (self._sum, encoded))
        self._announced = True

    def _append(self, line: bytes) -> None:
        try:
            self._file.write(line + b"\n")
            self._file.flush()
        except OSError as error:
            raise DpwatchError(f"{self._path}: {error.strerror}") from None


def _outputs(encoded: msgspec.Raw) -> Outputs:
    sides = msgspec.json.decode(encoded)
    return Outputs(sides["x"], sides["x_prime"])

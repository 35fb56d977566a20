"""Resume format 1: a line of JSON for everything that an audit asked for and got, written as it happens.

Outputs belong to their pair. A later run may ask for them in any order of pairs and in windows of any size.
"""

import collections
import contextlib
import dataclasses
import fcntl
import secrets
import zlib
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
    outputs: Outputs | None = None
    offset: int | None = None
    """Where the file has its outputs."""


class _Header(msgspec.Struct):
    dpwatch_resume: int


class _Entry(msgspec.Struct, tag_field="kind", tag=lambda name: name.strip("_").lower()):
    pass


class _Audit(_Entry):
    """Each run writes this first. The entries up to the next one are this monitor's."""

    monitor: str
    identity: dict[str, str]
    seed: int
    workers: int = 1
    max_calls: int = 0
    """Only earlier releases read these two."""


class _Allowed(_Entry):
    """Only earlier releases wrote this."""


class _Opening(_Entry):
    hashes: list[str]


class _Asked(_Entry):
    pairs: list[str]
    n: int
    both: bool = True
    """Earlier releases also called x′ alone. Those calls count, and their outputs are not used."""


class _Begun(_Entry):
    """Written before the calls. If no `_Ended` follows, they are lost."""

    line: int
    n: int


class _Ended(_Entry):
    """`lot` counts the draw's `_Begun` entries, from 0."""

    lot: int
    calls: int
    raised: bool
    outputs: msgspec.Raw


_decode = msgspec.json.Decoder(_Audit | _Allowed | _Opening | _Asked | _Begun | _Ended).decode


class Journal(contextlib.AbstractContextManager["Journal"]):
    """One monitor's part of the file. Raises `DpwatchError` for a file that is another audit's, or is damaged.

    A line is a checksum and an entry. The checksum covers all lines so far, so none can go missing unnoticed.
    """

    def __init__(self, path: Path, monitor: str, identity: dict[str, str], seed: int | None) -> None:
        self._path, self._monitor, self._identity, self._sum, self._lots = path, monitor, identity, 0, 0
        self.seed = secrets.randbits(63) if seed is None else seed
        """That of the first run, so that a search asks for the same pairs again."""
        self.opening: list[str] | None = None
        try:
            self._file = path.open("a+b")
        except OSError as error:
            raise DpwatchError(f"{path}: {error.strerror}") from None
        try:
            self._claim()
            self.run = self.rewind() + 1
            self._write(_Audit(monitor, identity, self.seed))
        except BaseException:
            self._file.close()
            raise

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # `_write` has reported it
            self._file.close()

    def rewind(self) -> int:
        """Line up each pair's lots in the order in which they were sent, and count the runs."""
        self._unread = collections.defaultdict[tuple[str, bool], collections.deque[Lot]](collections.deque)
        self.unread_calls = runs = self._sum = self._file.seek(0)
        end, ours, asked, lots = len(self._file.readline()), False, _Asked([], 0), list[Lot]()
        for number, line in enumerate(self._file, 2):
            if not line.endswith(b"\n"):  # the run was killed as it wrote this
                self._file.truncate(end)
                break
            offset, end = end, end + len(line)
            if line.isspace():
                continue
            checksum, encoded = _split(line)
            self._sum = zlib.crc32(encoded, self._sum)
            try:
                if int(checksum) != self._sum:
                    raise ValueError
                match entry := _decode(encoded):
                    case _Audit() if ours := entry.monitor == self._monitor:
                        self._require_same(entry.identity)
                        self.seed, runs = entry.seed, runs + 1
                    case _Opening() if ours:
                        self.opening = entry.hashes
                    case _Asked() if ours:
                        asked, lots = entry, []
                    case _Begun() if ours:
                        lots.append(Lot(entry.line, entry.n))
                        self._unread[asked.pairs[entry.line], asked.both].append(lots[-1])
                    case _Ended() if ours:
                        lot = lots[entry.lot]
                        lot.calls, lot.raised, lot.offset = entry.calls, entry.raised, offset
                        self.unread_calls += entry.calls
            except (ValueError, IndexError):
                raise DpwatchError(f"{self._path}: line {number:,} is damaged; {_AGAIN}") from None
        return runs

    def take(self, line: int, pair: str, n: int) -> list[Lot]:
        """The pair's next `n` stored outputs a side, or as many as are left, with the lost lots among them."""
        unread, taken = self._unread[pair, True], []
        while unread and n:
            lot = unread.popleft()
            if lot.outputs is None and lot.offset is not None:
                self._file.seek(lot.offset)
                lot.outputs = _outputs(_decode(_split(self._file.readline())[1]).outputs)
            if (outputs := lot.outputs) is not None:
                if lot.n > n:
                    rest = dataclasses.replace(lot, n=lot.n - n, calls=lot.calls - 2 * n, outputs=outputs[n:])
                    unread.appendleft(rest)
                    lot.n, lot.calls, lot.outputs = n, 2 * n, outputs[:n]
                n, self.unread_calls = n - lot.n, self.unread_calls - lot.calls
            taken.append(dataclasses.replace(lot, line=line))
        return taken

    def ask(self, pairs: list[str], n: int) -> None:
        """Before the lots of a draw."""
        self._lots = 0
        self._write(_Asked(pairs, n))

    def begin(self, lot: Lot) -> None:
        lot.number, self._lots = self._lots, self._lots + 1
        self._write(_Begun(lot.line, lot.n))

    def end(self, lot: Lot) -> None:
        """Leaves the lot's outputs as a later run will read them."""
        assert lot.outputs is not None
        encoded = msgspec.Raw(lot.outputs.to_json())
        self._write(_Ended(lot.number, lot.calls, lot.raised, encoded))
        lot.outputs = _outputs(encoded)

    def keep_opening(self, hashes: list[str]) -> None:
        self.opening = hashes
        self._write(_Opening(hashes))

    def _claim(self) -> None:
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

    def _require_same(self, theirs: dict[str, str]) -> None:
        """The release of dpwatch may differ."""
        ours = self._identity
        if changed := [
            f"`{label(key)}`" for key in ours | theirs if ours.get(key) != theirs.get(key) and key != "dpwatch"
        ]:
            raise DpwatchError(f"{self._path}: it holds an audit with another {', '.join(changed)}; {_AGAIN}")

    def _write(self, entry: _Entry) -> None:
        encoded = msgspec.json.encode(entry)
        self._sum = zlib.crc32(encoded, self._sum)
        self._append(b"[%d,%s]" % (self._sum, encoded))

    def _append(self, line: bytes) -> None:
        try:
            self._file.write(line + b"\n")
            self._file.flush()
        except OSError as error:
            raise DpwatchError(f"{self._path}: {error.strerror}") from None


def _split(line: bytes) -> tuple[bytes, bytes]:
    return line.rstrip().removeprefix(b"[").removesuffix(b"]").partition(b",")[::2]


def _outputs(encoded: msgspec.Raw) -> Outputs:
    sides = msgspec.json.decode(encoded)
    return Outputs(sides["x"], sides["x_prime"])

"""The state of `dpwatch run`, in one SQLite file."""

import contextlib
import sqlite3
import time
from collections.abc import Collection, Iterator
from pathlib import Path

from dpwatch.config.schema import MonitorConfig
from dpwatch.errors import DpwatchError
from dpwatch.monitoring.monitor import Monitor
from dpwatch.outputs.messages import resolve_request
from dpwatch.stores import codec
from dpwatch.stores.restore import restore

FILE_FORMAT = 1
_APPLICATION_ID = 0x64707761
_INBOX = "CREATE TABLE IF NOT EXISTS inbox (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, message BLOB)"
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS monitors (name TEXT PRIMARY KEY, state BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS resolve_requests (name TEXT PRIMARY KEY);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FILE_FORMAT};
    COMMIT;
"""


def default_path(config_path: Path) -> Path:
    """Beside the config, so that every command finds the same file from any folder."""
    return config_path.with_suffix(".state.db")


class SqliteStore:
    """Any process may read, or hand in a release or a resolve; only the one that has called `claim` saves."""

    def __init__(self, path: Path, *, create: bool) -> None:
        if not create and not path.is_file():
            raise DpwatchError(f"{path}: there is no state here; name the file with --state, or Kafka with --bootstrap")
        self.path = path
        self._lock: sqlite3.Connection | None = None
        with self._errors():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, timeout=30)
            self._check_format()

    def claim(self) -> bool:
        """Become the one writer, unless there is one. The system ends the claim with the process."""
        with self._errors():
            lock = sqlite3.connect(f"{self.path.resolve()}-lock", timeout=0.5, isolation_level=None)
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            lock.close()
            return False
        self._lock = lock
        return True

    def load(self, config: MonitorConfig) -> Monitor:
        with self._errors():
            row = self._db.execute("SELECT state FROM monitors WHERE name = ?", [config.name]).fetchone()
        return restore(config, row[0] if row else None, str(self.path))

    def save(self, monitors: Collection[Monitor], taken: Collection[int] = ()) -> None:
        """Store the monitors and strike off what was asked for, all or nothing, on disk before this returns."""
        rows = [(monitor.name, codec.dump(monitor.state)) for monitor in monitors]
        with self._errors(), self._db:
            self._db.executemany("INSERT OR REPLACE INTO monitors VALUES (?, ?)", rows)
            for number in taken:
                self._db.execute("DELETE FROM inbox WHERE id = ?", [number])

    def hand_in(self, name: str, messages: Collection[bytes]) -> None:
        with self._errors(), self._db:
            self._db.execute(_INBOX)
            self._db.executemany("INSERT INTO inbox VALUES (NULL, ?, ?)", [(name, message) for message in messages])

    def inbox(self, names: Collection[str]) -> list[tuple[int, str, bytes]]:
        """What was handed in for these monitors, in order. Each has a number, by which `save` strikes it off."""
        with self._errors(), self._db:
            self._db.execute(_INBOX)
            # Earlier releases ask for a resolve in a table of its own. Only the writer moves it, so it is moved once.
            for (name,) in self._db.execute("SELECT name FROM resolve_requests").fetchall() if self._lock else ():
                self._db.execute("INSERT INTO inbox VALUES (NULL, ?, ?)", [name, resolve_request(name, time.time())])
                self._db.execute("DELETE FROM resolve_requests WHERE name = ?", [name])
            return [row for row in self._db.execute("SELECT * FROM inbox ORDER BY id") if row[1] in names]

    def close(self) -> None:
        self._db.close()
        if self._lock:
            self._lock.close()

    def _check_format(self) -> None:
        [(application, number, tables)] = self._db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
        if not tables:
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.executescript(_SCHEMA)
        elif application != _APPLICATION_ID:
            raise DpwatchError(f"{self.path}: this database does not belong to dpwatch")
        elif number != FILE_FORMAT:
            raise DpwatchError(f"{self.path}: the file has format {number}, and this release reads {FILE_FORMAT}")
        self._db.execute("PRAGMA synchronous = FULL")

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise DpwatchError(f"{self.path}: the state cannot be used: {error}") from None

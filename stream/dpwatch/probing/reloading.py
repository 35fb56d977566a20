"""A config's probes, replaced by those of a reloaded config once they are seen to work."""

from collections.abc import Callable
from typing import Self

from dpwatch.config.config_file import Config
from dpwatch.errors import DpwatchError
from dpwatch.exporters.board import Board
from dpwatch.probing.rehearser import Latest
from dpwatch.probing.worker import Sampled
from dpwatch.probing.workers import Workers


class _Trial:
    """A new config's workers, and the windows that they have sampled before it is in force."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self.config, self.workers = config, workers.__enter__()
        self.sampled: list[Sampled] = []

    def passed(self) -> bool:
        """Whether every mechanism has loaded. Raises `DpwatchError` if one cannot."""
        self.sampled += self.workers.take(0, strict=True)
        return all(status.up for status in self.workers.statuses.values())


class Probes:
    """With `rounds`, each probe samples that often, and the config is never reloaded."""

    def __init__(self, board: Board, next_config: Callable[[], Config | None], *, rounds: int | None = None) -> None:
        self._board, self._next_config, self._rounds = board, next_config, rounds
        self._trial: _Trial | None = None
        self.workers = Workers(board.config, rounds=rounds, latest=self._latest)

    def __enter__(self) -> Self:
        self._board.probes = self.workers.__enter__().statuses
        return self

    def __exit__(self, *_: object) -> None:
        self._end_trial()
        self.workers.__exit__()

    def take(self, timeout: float, adopt: Callable[[Config], None]) -> list[Sampled]:
        """The windows that are waiting, all from the config that is in force when this returns.

        `adopt` is told a new config before its first window is returned, and may refuse it with `DpwatchError`.
        """
        try:
            if not self._rounds and (config := self._next_config()):
                self._end_trial()
                self._trial = _Trial(config, Workers(config, latest=self._latest))
            if self._trial and self._trial.passed():
                adopt(self._trial.config)
                return self._switch(self._trial)
        except DpwatchError as error:
            self._end_trial()
            self._board.refuse_config(error)
        return self.workers.take(timeout)

    def _latest(self) -> dict[str, Latest]:
        """Of the monitors whose state is here. A job that has failed is tried again at once."""
        kept = {name: status.releases for name, status in self._board.statuses.copy().items() if not status.failure}
        return {name: Latest(own.seen_at, own.versions[-1]) for name, own in kept.items() if own and own.seen_at}

    def _switch(self, trial: _Trial) -> list[Sampled]:
        self.workers.__exit__()
        self.workers, self._board.probes, self._trial = trial.workers, trial.workers.statuses, None
        return trial.sampled

    def _end_trial(self) -> None:
        trial, self._trial = self._trial, None
        if trial:
            trial.workers.__exit__()

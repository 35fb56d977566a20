"""Canaries for a job that holds its tables in memory."""

import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from dpwatch_probe.canaries import frames
from dpwatch_probe.canaries.canary_set import CanarySet, new_set, send
from dpwatch_probe.canaries.cleaning import cleaned
from dpwatch_probe.canaries.coins import load_key
from dpwatch_probe.canaries.design import CanaryError, CanaryKeys
from dpwatch_probe.canaries.planting import Planting
from dpwatch_probe.canaries.traits import Recipe
from dpwatch_probe.frames import collected, is_lazy
from dpwatch_probe.sending.sink import Sink

log = logging.getLogger("dpwatch_probe")


class Canaries:
    """Fresh canaries for one run of a job: `plant` them in its input, `score` its release, and publish `clean` of it.

    `x` is a few made-up rows with the columns and types of the input. `unit`, `neighbours`, `domain` and `valid` are
    config keys, and the other keywords are those of `canaries`. With `key`, the coins are kept in that file, so
    that `Canaries.load` can score in another process, and a retried job gets the same canaries. A `seed` is for tests:
    it makes the coins known. Raises `ValueError` for keys that do not fit `x`.
    """

    _planting: Planting | None = None
    _drawn: tuple[Any, Any] = (None, None)

    def __init__(
        self,
        monitor: str,
        *,
        x: Any,
        unit: str | None = None,
        neighbours: str = "add_remove",
        domain: Mapping[str, Any] | None = None,
        valid: Callable[[Any], object] | None = None,
        key: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        **keys: Any,
    ) -> None:
        try:
            said = msgspec.convert(keys, CanaryKeys)
        except msgspec.ValidationError as error:
            raise CanaryError(f"canaries: {error}") from None
        if neighbours not in ("add_remove", "replace"):
            raise CanaryError('a canary is a person, so `neighbours` must be "add_remove" or "replace"')
        admits = frames.on_rows(valid, x) if valid else None
        recipe = Recipe(monitor, said, frames.sample_of(x), unit, domain or {}, neighbours == "replace", admits)
        self._set, self._planting, warnings = new_set(recipe, None if key is None else Path(key), seed)
        self._x = x
        self._warn(*warnings)

    @classmethod
    def load(cls, key: str | os.PathLike[str]) -> "Canaries":
        """The canaries that were planted with this key. They can `score` and `clean`, but not `plant`."""
        canaries = cls.__new__(cls)
        canaries._set = CanarySet(load_key(Path(key)), Path(key))
        return canaries

    def plant(self, table: Any) -> Any:
        """A copy of the job's input, in its own type and with its index, with the canaries' rows at the end.

        Raises `ValueError` if a real group or id lies in the `reserved` range.
        """
        planting, eager = self._planter(), collected(table)
        if not frames.input_columns(eager):
            return self.rows()
        whole = frames.planted(eager, planting)
        return whole.lazy() if is_lazy(table) else whole

    def rows(self) -> Any:
        """The rows to add to the job's input, in the type of `x`."""
        return frames.extended(self._x, self._planter().rows(), keep=False)

    def groups(self) -> Any:
        """Every canary group, as a table in the type of `x`, for a job that takes a public list of groups."""
        return frames.extended(self._x, self._planter().groups(), keep=False)

    def score(self, release: Any, sink: Sink, *, version: str | None = None) -> bool:
        """Send the evidence of this release to a monitor, and say whether it was delivered. No row or coin is sent.

        Coins count for the first release that they are scored on. Raises `ValueError`, with the coins still unused, for
        a release that lacks a column or holds the canaries of another key.
        """
        judged = self._set.judge(frames.traced(self._eager(release), self._set.traces()), version)
        self._warn(*judged.warnings, *filter(None, [judged.refusal]))
        try:
            self._set.deliver(lambda releases: send(sink, releases))
        except OSError as error:
            self._warn(f"the evidence was not delivered: {error}")
        return not self._set.key.unsent

    def clean(self, release: Any) -> Any:
        """The release without any canary's group, and otherwise as it was. Raises `ValueError` if that cannot be had.

        It also refuses once `score` has seen a release that shows no noise.
        A lazy frame is run once for `score` and `clean`, and what comes back holds that result.
        """
        self._set.require_noise()
        public = cleaned(self._eager(release), self._set.key.design, self._set.naming)
        return public.lazy() if is_lazy(release) else public

    def _eager(self, release: Any) -> Any:
        """Each run of a lazy plan draws new noise, and only the draw that was judged may be published."""
        if is_lazy(release) and release is not self._drawn[0]:
            self._drawn = release, collected(release)
        return self._drawn[1] if is_lazy(release) else release

    def _planter(self) -> Planting:
        if self._planting is None:
            raise CanaryError("loaded canaries can only score and clean; make new ones to plant")
        return self._planting

    def _warn(self, *warnings: str) -> None:
        for warning in warnings:
            log.warning("canaries of %r: %s", self._set.key.monitor[:120], warning)

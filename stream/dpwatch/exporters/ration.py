"""Keeps the drawing of pages from slowing the judging, however many people look."""

import dataclasses
import threading
import time
import weakref
from collections.abc import Callable
from typing import TypeAlias

CPU_SHARE = 0.05
"""The most of one core that drawing may take. Viewers wait instead."""
_BURST_SECONDS = 0.25  # of CPU that may be spent at once, so that a few clicks in a row do not wait

Page: TypeAlias = tuple[int, str]
"""An HTTP status, and the HTML."""


@dataclasses.dataclass
class _Order:
    page: Page | None = None


class Ration:
    """Draws one page at a time, for no more than `CPU_SHARE` of the time, and once for all who wait for it."""

    def __init__(self) -> None:
        self._drawing, self._ordering = threading.Lock(), threading.Lock()
        self._orders: weakref.WeakValueDictionary[str, _Order] = weakref.WeakValueDictionary()
        self._paid_until = 0.0

    def page(self, address: str, draw: Callable[[], Page], wanted: Callable[[], bool]) -> Page | None:
        """A page drawn after this call began, or None if it was no longer `wanted` when its turn came."""
        with self._ordering:
            order = self._orders.setdefault(address, _Order())
        with self._drawing:
            if order.page is None:
                time.sleep(max(0.0, self._paid_until - time.monotonic() - _BURST_SECONDS / CPU_SHARE))
                if wanted():
                    with self._ordering:
                        self._orders.pop(address, None)
                    order.page = self._paying_for(draw)
        return order.page

    def _paying_for(self, draw: Callable[[], Page]) -> Page:
        began = time.thread_time()
        try:
            return draw()
        finally:
            self._paid_until = max(self._paid_until, time.monotonic()) + (time.thread_time() - began) / CPU_SHARE

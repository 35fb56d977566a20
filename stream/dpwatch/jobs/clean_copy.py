"""One file of a release's copy without canaries."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dpwatch.errors import DpwatchError


class Copy(contextlib.ExitStack):
    """It may take the rows of several parts. The file is made on first use, and closed at the end of `with`."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._columns: Any = None
        self._writer: Any = None

    def writer(self, columns: Any, open_file: Callable[[Path], Any]) -> Any:
        """The one that `open_file` made for the first part. Later parts must have the same `columns`."""
        if self._writer is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._columns, self._writer = columns, self.enter_context(open_file(self.path))
        elif type(columns) is not type(self._columns) or columns != self._columns:
            raise DpwatchError("its columns or format differ from the first part's; give --clean the name of a folder")
        return self._writer

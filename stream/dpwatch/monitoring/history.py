"""A bounded record of a monitor's past, for reports."""

import msgspec

_POINTS = 128
_DEPLOYS = 32
_SIDE_BY_SIDE = 20  # windows; a version that is back within so many had never stopped


class Point(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """The monitor after one of its windows. State from before format 4 has no `time`."""

    window: int
    evidence: float
    lower_bound: float
    time: float | None = None


class Deploy(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """The first window that held a version, or in which it had taken over again."""

    window: int
    version: str
    time: float
    rollback: bool = False
    """Whether it is older than the version that it took over from."""


class History(msgspec.Struct):
    """Recent windows in full, older ones ever more thinly."""

    points: list[Point] = []
    deploys: list[Deploy] = []
    absent: int = 0
    """Windows in a row without the version of the latest deploy."""
    patience: int = 0
    """How many of those mean nothing, since versions that run side by side take turns."""

    def add(self, point: Point, versions: list[str], time: float, *, replicas: bool) -> None:
        """`replicas`: whether versions may run side by side."""
        self.points.append(point)
        if len(self.points) > _POINTS:
            self._thin()
        deploys, known = self.deploys, [deploy.version for deploy in self.deploys]
        if new := [Deploy(point.window, version, time) for version in versions if version not in known]:
            deploys += new
            self.patience = 0
        elif replicas and deploys[-1].rollback and known[-2] in versions:
            gap = point.window - deploys[-1].window
            if gap <= _SIDE_BY_SIDE + self.patience:
                deploys.pop()
                self.patience = 2 * (self.patience + gap)
        self.absent = 0 if deploys[-1].version in versions else self.absent + 1
        if self.absent > self.patience:
            older = known.index(versions[-1]) < known.index(deploys[-1].version)
            deploys.append(Deploy(point.window, versions[-1], time, older))
            self.absent = 0
        del deploys[:-_DEPLOYS]

    def _thin(self) -> None:
        """Drop the points that leave the smallest gaps for their age, never two in a row."""
        windows = [point.window for point in self.points]
        odd = sorted(
            range(1, _POINTS - 1, 2), key=lambda i: (windows[i + 1] - windows[i - 1]) / (windows[-1] - windows[i])
        )
        dropped = set(odd[: _POINTS // 8])
        self.points = [point for index, point in enumerate(self.points) if index not in dropped]

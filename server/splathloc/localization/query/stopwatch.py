"""The clock of one query."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from splathloc.localization.query.request import Deadline
from splathloc.localization.results import Stage


class OutOfTime(Exception):
    """Raised at the start of a stage once the deadline has passed."""


class Stopwatch:
    def __init__(self, deadline: Deadline | None = None) -> None:
        self.deadline = deadline or Deadline()
        self.seconds: dict[Stage, float] = {}
        self._inside = False

    def stage(self, stage: Stage) -> AbstractContextManager[None]:
        """Times work that is not begun once the deadline has passed."""
        if self.deadline.expired:
            raise OutOfTime
        return self.timing(stage)

    @contextmanager
    def timing(self, stage: Stage) -> Iterator[None]:
        """A stage inside another counts towards the outer one, so that they add up."""
        outermost, self._inside, start = not self._inside, True, time.perf_counter()
        try:
            yield
        finally:
            if outermost:
                self._inside = False
                self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start

    def reassign(self, seconds: float, source: Stage, target: Stage) -> None:
        """For a block that has just done the work of two stages."""
        if not self._inside:
            self.seconds[source] -= seconds
            self.seconds[target] = self.seconds.get(target, 0.0) + seconds

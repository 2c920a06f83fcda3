"""Progress bars and remarks of long jobs. Silent unless the caller turns them on."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

Item = TypeVar("Item")
_bars: ContextVar[Progress | None] = ContextVar("bars", default=None)


@contextmanager
def showing(wanted: bool = True) -> Iterator[None]:
    """Draws every `track` and `say` inside the block on standard error."""
    if not wanted:
        yield
        return
    columns = "{task.description:<24}", BarColumn(), MofNCompleteColumn()
    time_left = TimeRemainingColumn(elapsed_when_finished=True)
    with Progress(*columns, time_left, console=Console(stderr=True), refresh_per_second=2) as bars:
        token = _bars.set(bars)
        try:
            yield
        finally:
            _bars.reset(token)


@contextmanager
def transient() -> Iterator[None]:
    """Takes the bars of the block away when it ends."""
    bars = _bars.get()
    before = set(bars.task_ids) if bars else set()
    yield
    if bars:
        for task in set(bars.task_ids) - before:
            bars.remove_task(task)


def say(*lines: str) -> None:
    if lines and _bars.get():
        print(*lines, sep="\n", file=sys.stderr)


def track(items: Iterable[Item], description: str | None, total: int | None = None) -> Iterable[Item]:
    bars = _bars.get()
    return (
        items
        if bars is None or description is None
        else bars.track(items, total=total, description=description)
    )

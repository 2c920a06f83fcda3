"""The blocks that are in memory. The least recently used make room for others."""

import itertools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakSet

from splathloc.localization.pipeline import Pipeline


@dataclass
class _Open:
    pipeline: Pipeline
    nbytes: int
    last_use: int


class BlockBudget:
    """The bytes that the open blocks of any number of maps may take together. One block always fits."""

    def __init__(self, limit: float = math.inf) -> None:
        self._limit, self._lock, self._clock = limit, threading.Lock(), itertools.count()
        self._maps = WeakSet["OpenBlocks"]()

    def resize(self, limit: float) -> None:
        with self._lock:
            self._limit = limit
            self._fit()

    def _fit(self) -> None:
        held = [(each, blocks, number) for blocks in self._maps for number, each in blocks._open.items()]
        total = sum(each.nbytes for each, _, _ in held)
        for each, blocks, number in sorted(held, key=lambda row: row[0].last_use)[:-1]:
            if total <= self._limit:
                break
            total -= each.nbytes
            del blocks._open[number]


class OpenBlocks:
    """Of one map. A query keeps the blocks that it has been given, even if they are closed meanwhile."""

    def __init__(self, load: Callable[[int], Pipeline], count: int, budget: BlockBudget) -> None:
        self._load, self._budget = load, budget
        self._open: dict[int, _Open] = {}
        self._loading = [threading.Lock() for _ in range(count)]  # one load for all who ask
        with budget._lock:
            budget._maps.add(self)

    def __getitem__(self, number: int) -> Pipeline:
        budget = self._budget
        with self._loading[number]:
            if held := self._open.get(number):
                held.last_use = next(budget._clock)
                return held.pipeline
            pipeline = self._load(number)
            with budget._lock:
                self._open[number] = _Open(pipeline, pipeline.scene.nbytes, next(budget._clock))
                budget._fit()
            return pipeline

    @property
    def nbytes(self) -> int:
        with self._budget._lock:
            return sum(each.nbytes for each in self._open.values())

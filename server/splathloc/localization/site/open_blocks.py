"""The blocks that are in memory. The least recently used make room for others."""

import math
import threading
import weakref
from collections.abc import Callable

from cachetools import LRUCache

from splathloc.localization.block import Block

DEFAULT_BUDGET = 1 << 30  # bytes


class BlockBudget:
    """The bytes that the open blocks of any number of maps may take together. One block always fits."""

    def __init__(self, limit: float = math.inf) -> None:
        self.lock = threading.RLock()  # the collector may close a map while this thread holds it
        self.open = _cache(limit)

    def resize(self, limit: float) -> None:
        with self.lock:
            old, self.open = self.open, _cache(limit)
            self.open.update([old.popitem() for _ in range(len(old))])

    def close(self, keys: list[object]) -> None:
        with self.lock:
            for key in keys:
                self.open.pop(key, None)


class OpenBlocks:
    """Of one map. A query keeps the blocks that it has been given, even if they are closed meanwhile."""

    def __init__(self, load: Callable[[int], Block], count: int, budget: BlockBudget) -> None:
        self._load, self._budget = load, budget
        self._keys = [threading.Lock() for _ in range(count)]  # each also makes one load of all who ask
        self._held = weakref.WeakValueDictionary[int, Block]()
        weakref.finalize(self, budget.close, list[object](self._keys))

    def __getitem__(self, number: int) -> Block:
        with (key := self._keys[number]):
            block = self._held[number] = self._held.get(number) or self._load(number)
            with self._budget.lock:
                self._budget.open[key] = block
            return block

    @property
    def nbytes(self) -> int:
        return sum(block.scene.nbytes for block in map(self._held.get, range(len(self._keys))) if block)


def _cache(limit: float) -> LRUCache[object, Block]:
    return LRUCache(max(1, limit), lambda block: min(block.scene.nbytes, max(1, limit)))

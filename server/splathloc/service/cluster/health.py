"""Whether the replicas can serve any map at all, though they load maps only on demand."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence

from splathloc.service.telemetry.logs import log


class MapHealth:
    """Has one map loaded as a proof: at the start, after a scene fails to load, and while none can be.

    `names` gives the store's maps, damaged ones included. `load` says whether a replica now holds a scene.
    """

    def __init__(
        self, names: Callable[[], Awaitable[Sequence[str]]], load: Callable[[str], Awaitable[bool]]
    ) -> None:
        self._names, self._load = names, load
        self.healthy = False  # True also for an empty store, which is waiting for its first map
        self._last_served, self._in_doubt = "", True

    def served(self, scene: str) -> None:
        self._last_served = scene

    def failed(self) -> None:
        self._in_doubt = True

    async def watch(self, interval: float) -> None:
        while True:
            await self.refresh()
            await asyncio.sleep(interval)

    async def refresh(self) -> None:
        if not self._in_doubt:
            return
        self._in_doubt = False
        try:
            # A replica most likely holds that one already, so no other has to make room for it.
            if self._last_served and await self._load(self._last_served):
                self.healthy = True
                return
            names = await self._names()
            for name in names:
                if await self._load(name):
                    self.healthy, self._last_served = True, name
                    return
            self.healthy = not names
        except TimeoutError:  # replicas that are busy or starting say nothing of the maps
            pass
        except Exception as error:  # each store has errors of its own
            log("maps_unreadable", logging.ERROR, message=str(error))
            self.healthy = False
        self._in_doubt = True

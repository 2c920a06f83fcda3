"""Limits that are shared fairly: a caller may fill one, until another needs its share."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from grpc import StatusCode

from splathloc.service.rpc.refusal import Refusal


class Caller(NamedTuple):
    """Everything is shared among tenants first, and then among the connections of each."""

    tenant: str  # a token or its name, or else the peer's address
    connection: str


class Holder(Protocol):
    caller: Caller

    def evict(self, refusal: Refusal) -> None:
        """Gives up all that it holds, at once."""


class Quota:
    """Of calls, streams or bytes. `full` is the message of a refusal."""

    def __init__(self, limit: int, full: str, on_change: Callable[[int], object] = int) -> None:
        self.limit, self._full, self._on_change = limit, full, on_change
        self.held: dict[Holder, int] = {}  # oldest first
        self.used = self.peak = 0

    def check(self, caller: Caller, amount: int = 1) -> None:
        """Refuses what `take` would."""
        self._to_evict(caller, amount)

    def take(self, holder: Holder, amount: int = 1) -> None:
        for other in self._to_evict(holder.caller, amount):
            other.evict(Refusal(StatusCode.RESOURCE_EXHAUSTED, self._full))
        self._add(holder, amount)

    def release(self, holder: Holder, amount: int | None = None) -> None:
        """Without an amount, all that it holds."""
        if held := self.held.get(holder):
            self._add(holder, -(held if amount is None else amount))

    def _add(self, holder: Holder, amount: int) -> None:
        self.held[holder] = self.held.get(holder, 0) + amount
        if not self.held[holder]:
            del self.held[holder]
        self.used += amount
        self.peak = max(self.peak, self.used)
        self._on_change(self.used)

    def _to_evict(self, caller: Caller, amount: int) -> list[Holder]:
        evicted, excess = list[Holder](), self.used + amount - self.limit
        while excess > 0:
            holder = self._newest_of_largest(
                [each for each in self.held if each not in evicted], caller, amount
            )
            if holder is None:
                raise Refusal(StatusCode.RESOURCE_EXHAUSTED, self._full)
            evicted.append(holder)
            excess -= self.held[holder]
        return evicted

    def _newest_of_largest(self, holders: Collection[Holder], caller: Caller, amount: int) -> Holder | None:
        """None, unless a tenant or one of the caller's own connections has more than the caller would."""
        by_tenant, by_connection = Counter[str](), Counter[Caller]()
        for holder in holders:
            by_tenant[holder.caller.tenant] += self.held[holder]
            by_connection[holder.caller] += self.held[holder]
        tenant, floor = caller.tenant, by_connection[caller] + amount
        if max(by_tenant.values(), default=0) > by_tenant[tenant] + amount:
            tenant, floor = max(by_tenant, key=by_tenant.__getitem__), 0
        larger = [
            each for each in holders if each.caller.tenant == tenant and by_connection[each.caller] > floor
        ]
        return max(reversed(larger), key=lambda each: by_connection[each.caller], default=None)

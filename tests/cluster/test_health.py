"""A gateway's view of the maps, with no Ray."""

import asyncio

import pytest

from splathloc.service.cluster.health import MapHealth


class Replicas:
    """`maps` says of each whether it loads, or what asking for it raises."""

    def __init__(self, **maps):
        self.maps, self.health, self._asked = maps, MapHealth(self._names, self._load), []

    def refresh(self):
        """The verdict, and the maps that were asked for."""
        self._asked = []
        asyncio.run(self.health.refresh())
        return self.health.healthy, self._asked

    async def _names(self):
        return list(self.maps)

    async def _load(self, name):
        self._asked.append(name)
        if isinstance(self.maps[name], Exception):
            raise self.maps[name]
        return self.maps[name]


def test_one_map_that_loads_is_enough_and_is_asked_for_once():
    replicas = Replicas(a=False, b=True, c=True)
    assert not replicas.health.healthy
    assert [replicas.refresh(), replicas.refresh()] == [(True, ["a", "b"]), (True, [])]


def test_an_empty_store_is_healthy_until_its_first_map_fails_and_again_once_that_is_mended():
    replicas = Replicas()
    assert replicas.refresh() == (True, [])
    for loads in (False, False, True):
        replicas.maps["a"] = loads
        assert replicas.refresh() == (loads, ["a"])


def test_after_a_failure_the_scene_that_was_last_served_is_the_proof():
    replicas = Replicas(a=True, b=True)
    replicas.refresh()
    replicas.health.served("b")
    replicas.health.failed()
    assert replicas.refresh() == (True, ["b"])


@pytest.mark.parametrize(("error", "healthy"), [(TimeoutError(), True), (OSError("no store"), False)])
def test_busy_replicas_change_nothing_and_a_broken_store_is_a_failure(error, healthy):
    replicas = Replicas(a=True)
    replicas.refresh()
    replicas.maps["a"] = error
    replicas.health.failed()
    assert replicas.refresh() == (healthy, ["a"])
    replicas.maps["a"] = True
    assert replicas.refresh() == (True, ["a"])

"""Maps that come, change and go while a server runs."""

import asyncio
import errno
import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from splathloc.errors import InputError
from splathloc.scenes.manifest_file import _content_version
from splathloc.scenes.store import load_map, publish_map, read_manifest
from splathloc.service.maps import loading
from splathloc.service.maps.registry import Registry
from splathloc.service.process import running_server
from splathloc.service.settings import MEGABYTE
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client import Client, SceneNotFound, Unavailable
from tests.service.support import assert_at, eventually, is_serving, metric


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def server(store, room_map, other_room_map, flags):
    """Starts with no map, and has memory for two."""
    budget = 2.05 * max(load_map(folder).nbytes for folder in (room_map, other_room_map)) / MEGABYTE
    env = {"SPLATHLOC_POLL_SECONDS": "0.05"}
    with running_server(store, "--memory-budget-mb", str(budget), *flags, env=env) as running:
        yield running


@pytest.fixture
def client(server, store):
    with Client(server.address, timeout=120, retries=0) as connected:
        yield connected
        for folder in store.iterdir():
            shutil.rmtree(folder)
        eventually(lambda: not connected.list_scenes())


@pytest.fixture
def add(store, client):
    def publish(name, source):
        version = publish_map(load_map(source), store / name).version
        eventually(lambda: (name, version) in [(scene.name, scene.version) for scene in client.list_scenes()])
        return version

    return publish


def loaded(client):
    return {scene.name for scene in client.list_scenes() if scene.loaded}


def test_map_is_added_and_removed_without_a_restart(server, store, client, add, room, room_map):
    photo = room.query_photos[0]
    with pytest.raises(SceneNotFound, match="no scene is loaded"):
        client.localize(photo.path, room.camera)
    version = add("café 1", room_map)
    assert_at(client.localize(photo.path, room.camera, scene="café 1"), photo)
    assert metric(server, "splathloc_map_info", scene="café 1", version=version) == 1
    shutil.rmtree(store / "café 1")
    eventually(lambda: not client.list_scenes())
    with pytest.raises(SceneNotFound):
        client.localize(photo.path, room.camera, scene="café 1")
    assert not metric(server, "splathloc_map_info")


def test_swaps_under_load_fail_no_request_and_each_names_its_version(
    client, add, room, room_map, other_room_map
):
    photo, stop, results = room.query_photos[0], threading.Event(), []
    right = add("a", room_map)

    def ask():
        for result in client.stream((photo.path for _ in iter(stop.is_set, True)), room.camera, scene="a"):
            results.append(result)

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask)
        try:
            for source in (room_map, other_room_map, room_map):
                version = add("a", source)
                eventually(lambda version=version: results and results[-1].map_version == version)
        finally:
            stop.set()
        asking.result()
    assert not any(result.error for result in results)
    assert all(result.localized == (result.map_version == right) for result in results)


def truncate(folder):
    tensors = folder / read_manifest(folder).tensors.name
    tensors.write_bytes(tensors.read_bytes()[:1000])


def make_newer(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))


def replace_tensors(folder, make):
    path = folder / read_manifest(folder).tensors.name
    path.rename(folder.parent / ".outside")
    make(path, folder.parent / ".outside")


def make_huge(path, _):
    with path.open("wb") as file:
        file.truncate(2 << 30)


def garble_unit(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["scene"]["unit"] = "\ud800"
    (folder / "manifest.json").write_text(json.dumps(manifest | {"version": _content_version(manifest)}))


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: replace_tensors(folder, lambda path, _: os.mkfifo(path)),
        lambda folder: replace_tensors(folder, Path.symlink_to),
        lambda folder: replace_tensors(folder, make_huge),
        garble_unit,
    ],
    ids=["pipe", "link", "huge", "unit"],
)
def test_hostile_map_fails_alone(server, store, client, add, room_map, tmp_path, damage):
    known = metric(server, "splathloc_map_load_failures_total", scene="bad")
    damage(shutil.copytree(room_map, tmp_path / "bad"))
    (tmp_path / "bad").rename(store / "bad")
    eventually(lambda: metric(server, "splathloc_map_load_failures_total", scene="bad") > known)
    add("good", room_map)
    assert [scene.name for scene in client.list_scenes()] == ["good"]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (truncate, "bytes where the manifest says"),
        (make_newer, "map format 99"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "not JSON"),
        (lambda folder: (folder / "manifest.json").unlink(), "no manifest.json"),
    ],
    ids=["truncated", "newer", "garbled", "missing"],
)
def test_damaged_map_is_reported_and_the_old_version_serves(
    server, store, client, add, room, room_map, damage, cause
):
    version, failures = add("a", room_map), metric(server, "splathloc_map_load_failures_total", scene="a")
    known = len(server.events("map_failed"))
    damage(store / "a")
    eventually(lambda: any(cause in event["message"] for event in server.events("map_failed")[known:]))
    assert metric(server, "splathloc_map_load_failures_total", scene="a") > failures
    result = client.localize(room.query_photos[0].path, room.camera, scene="a")
    assert (result.localized, result.map_version) == (True, version)


def test_map_that_never_loaded_is_unavailable_until_it_is_repaired(
    server, store, client, add, room, room_map
):
    shutil.copytree(room_map, store / ".incoming")
    truncate(store / ".incoming")
    (store / ".incoming").rename(store / "broken")
    eventually(lambda: metric(server, "splathloc_map_load_failures_total", scene="broken"))
    with pytest.raises(Unavailable, match="cannot be loaded"):
        client.localize(room.query_photos[0].path, room.camera, scene="broken")
    with pytest.raises(Unavailable, match="cannot be loaded"):
        client.localize(room.query_photos[0].path, room.camera)
    assert not client.list_scenes()
    eventually(lambda: not is_serving(server))
    assert not metric(server, "splathloc_ready")
    add("broken", room_map)
    eventually(lambda: is_serving(server))
    assert client.localize(room.query_photos[0].path, room.camera, scene="broken").localized


def test_memory_budget_unloads_the_least_recently_used(client, add, room, room_map):
    def use(scene):
        assert client.localize(room.query_photos[0].path, room.camera, scene=scene).localized

    for name in "abc":
        add(name, room_map)
    assert loaded(client) == {"a", "b"}
    for name in "bac":
        use(name)
    assert loaded(client) == {"a", "c"}
    use("b")
    assert loaded(client) == {"b", "c"}


def test_folder_that_is_absent_or_itself_a_map_is_refused(tmp_path, room_map):
    for folder, cause in ((tmp_path / "absent", "not a folder"), (room_map, "itself a map")):
        with pytest.raises(InputError, match=cause):
            Registry(folder, load_map, Metrics())


def test_frame_is_named_in_every_answer_and_a_new_one_is_logged(
    server, client, add, room, room_map, other_room_map
):
    first, second = (read_manifest(folder).scene.frame_id for folder in (room_map, other_room_map))
    add("site", room_map)
    assert client.localize(room.query_photos[0].path, room.camera).map_frame_id == first
    add("site", other_room_map)
    assert [scene.frame_id for scene in client.list_scenes()] == [second]
    changes = [event for event in server.events("frame_changed") if event["scene"] == "site"]
    assert [(event["was"], event["frame_id"]) for event in changes] == [(first, second)]


@pytest.mark.parametrize("suffix", [".json", ".safetensors"])
def test_read_error_is_retried_with_backoff_and_damage_is_not(tmp_path, room_map, monkeypatch, suffix):
    for name in ("flaky", "damaged"):
        shutil.copytree(room_map, tmp_path / name)
    truncate(tmp_path / "damaged")
    now, attempts, read, metrics = 0, [], os.open, Metrics()

    def unreliable(path, *flags):
        if (Path(path).parent.name, Path(path).suffix) == ("flaky", suffix) and now < 10:
            attempts.append(now)
            raise OSError(errno.EIO, "Input/output error")
        return read(path, *flags)

    monkeypatch.setattr(os, "open", unreliable)
    monkeypatch.setattr(loading, "time", SimpleNamespace(monotonic=lambda: now))
    registry = Registry(tmp_path, lambda folder: Mock(scene=load_map(folder), nbytes=0), metrics)
    with closing(registry), asyncio.Runner() as runner:
        for now in range(20):
            runner.run(registry.refresh())
            assert registry.healthy == (now >= 15)
    assert (attempts, list(registry.loaded())) == ([0, 1, 3, 7], ["flaky"])
    assert metrics.registry.get_sample_value("splathloc_map_load_failures_total", {"scene": "damaged"}) == 1

"""A replica's maps, with no Ray: an object store in memory, and a cache of two in the place of Ray's."""

import asyncio
import errno
from types import SimpleNamespace
from unittest.mock import Mock

import fsspec
import pytest
from grpc import StatusCode

from splathloc.errors import InputError
from splathloc.scenes.store import load_map, read_manifest
from splathloc.service.cluster.multiplexing import MultiplexedScenes
from splathloc.service.cluster.store import MapStore
from splathloc.service.maps import loading
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.telemetry.metrics import Metrics


class Bucket:
    def __init__(self, url):
        self.url = url
        self.files, self.root = fsspec.url_to_fs(url)

    def upload(self, folder, name):
        self.files.makedirs(f"{self.root}/{name}", exist_ok=True)
        for file in (read_manifest(folder).tensors.name, "manifest.json"):
            self.write(f"{name}/{file}", (folder / file).read_bytes())

    def write(self, path, data):
        self.files.pipe_file(f"{self.root}/{path}", data)


class Loaded:
    def __init__(self, folder):
        self.scene = load_map(folder)
        self.nbytes = self.scene.nbytes


def holding_two(open_slot):
    held = {}

    async def get(name):
        if name not in held:
            if len(held) == 2:
                del held[next(iter(held))]
            held[name] = await open_slot(name)
        return held[name]

    return get


@pytest.fixture(params=["", "memory://"], ids=["folder", "object store"])
def bucket(request, tmp_path, room_map):
    bucket = Bucket(f"{request.param}{tmp_path}/maps")
    bucket.upload(room_map, "room")
    yield bucket
    bucket.files.rm(bucket.root, recursive=True)


@pytest.fixture
def run():
    with asyncio.Runner() as runner:
        yield runner.run


@pytest.fixture
def metrics():
    return Metrics()


@pytest.fixture
def scenes(bucket, metrics):
    return MultiplexedScenes(MapStore(bucket.url), Loaded, metrics, holding_two)


def refusal(run, scenes, name):
    with pytest.raises(Refusal) as caught:
        run(scenes.get(name))
    return caught.value.code


def test_listing_follows_the_store_and_leaves_out_hidden_and_damaged_maps(bucket, room_map, other_room_map):
    store = MapStore(bucket.url)
    assert store.manifests() == {"room": read_manifest(room_map)}
    for name in ("room", ".incoming", "damaged"):
        bucket.upload(other_room_map, name)
    bucket.write("damaged/manifest.json", b"{")
    assert store.manifests() == {"room": read_manifest(other_room_map)}
    assert store.names() == ["damaged", "room"]


def test_replaced_map_is_swapped_in_and_a_removed_one_is_gone(run, scenes, bucket, room_map, other_room_map):
    first = run(scenes.get("room"))
    assert first.scene.version == read_manifest(room_map).version
    run(scenes.refresh())
    assert run(scenes.get("room")) is first
    bucket.upload(other_room_map, "room")
    run(scenes.refresh())
    assert run(scenes.get("room")).scene.version == read_manifest(other_room_map).version
    bucket.files.rm(f"{bucket.root}/room", recursive=True)
    run(scenes.refresh())
    assert refusal(run, scenes, "room") == StatusCode.NOT_FOUND


def test_damaged_map_leaves_the_old_one_serving_and_is_read_once(run, scenes, bucket, metrics, room_map):
    first = run(scenes.get("room"))
    bucket.write(f"room/{read_manifest(room_map).tensors.name}", b"cut short")
    for _ in range(2):
        run(scenes.refresh())
    assert run(scenes.get("room")) is first
    assert metrics.registry.get_sample_value("splathloc_map_load_failures_total", {"scene": "room"}) == 1


def test_damaged_map_is_unavailable_until_it_is_mended(run, scenes, bucket, room_map):
    bucket.write(f"room/{read_manifest(room_map).tensors.name}", b"cut short")
    assert refusal(run, scenes, "room") == StatusCode.UNAVAILABLE
    bucket.upload(room_map, "room")
    run(scenes.refresh())
    assert run(scenes.get("room")).scene.version == read_manifest(room_map).version


def test_scene_that_fails_to_load_is_no_model_of_rays_and_is_retried(run, bucket, metrics, monkeypatch):
    now, attempts, models = 0, [], []

    def load(folder):
        attempts.append(now)
        if now < 2:
            raise OSError(errno.EIO, "Input/output error")
        return Loaded(folder)

    def multiplexed(open_slot):
        async def get(name):
            models.append(await open_slot(name))
            return models[-1]

        return get

    monkeypatch.setattr(loading, "time", SimpleNamespace(monotonic=lambda: now))
    scenes = MultiplexedScenes(MapStore(bucket.url), load, metrics, multiplexed)
    for now in range(3):  # noqa: B007
        assert refusal(run, scenes, "room") == StatusCode.UNAVAILABLE
    assert not models
    now = 3
    run(scenes.get("room"))
    assert (attempts, len(models)) == ([0, 1, 3], 1)


def test_listing_recovers_from_a_read_error(bucket, monkeypatch):
    store = MapStore(bucket.url)
    with monkeypatch.context() as patch:
        error = OSError(errno.EIO, "Input/output error")
        patch.setattr("splathloc.scenes.manifest_file.open_plain", Mock(side_effect=error))
        assert not store.manifests()
    assert list(store.manifests()) == ["room"]


def test_only_a_real_scene_evicts_another(run, scenes, bucket, room_map):
    for name in ("second", "third", ".hidden"):
        bucket.upload(room_map, name)
    bucket.write("manifest.json", b"{}")
    for name in ("room", "second"):
        run(scenes.get(name))
    for name in ("attic", ".hidden", "../maps/room", "room/", "r*", "manifest.json", "a\0b", "é" * 200):
        assert refusal(run, scenes, name) == StatusCode.NOT_FOUND
    assert scenes.loaded().keys() == {"room", "second"}
    run(scenes.get("third"))
    assert scenes.loaded().keys() == {"second", "third"}


def test_store_that_cannot_be_opened_is_named(tmp_path):
    with pytest.raises(InputError, match="absent, which is not a folder"):
        MapStore(str(tmp_path / "absent"))
    with pytest.raises(InputError, match="nonsense"):
        MapStore("nonsense://maps")

"""Faults on Ray, in order. They kill and add replicas, so this file sorts after the others that use Ray."""

import asyncio
import os
import shutil
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest.mock import AsyncMock

import pytest

from splathloc_client import Client, Frame, ServiceError, transport
from tests.service.support import BLACK, assert_at, eventually, is_serving

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore:Using extra keyword arguments")]


def sabotage(cluster, fuse, stage, error=None, only_one=True):
    """The first replica to reach `stage` raises `error`, or is killed. Only Ray knows which that will be."""

    def plant():
        from splathloc.service.cluster.multiplexing import MultiplexedScenes
        from splathloc.service.compute.execution import Task

        owner, name = (MultiplexedScenes, "_fetch") if stage == "load" else (Task, "_read")
        sound = getattr(owner, name)

        def faulty(self, subject, *rest):
            if fuse.name == (subject if stage == "load" else subject.id):
                with suppress(FileExistsError):
                    fuse.symlink_to(str(os.getpid()))
                if not only_one or str(fuse.readlink()) == str(os.getpid()):
                    raise error or os.kill(os.getpid(), signal.SIGKILL)
            return sound(self, subject, *rest)

        setattr(owner, name, faulty)

    eventually(lambda: cluster.running("replica") >= 2, 120)
    cluster.in_replicas(plant)


def test_scene_that_one_replica_cannot_load_is_served_by_another(
    cluster, client, maps, room, room_map, tmp_path
):
    sabotage(cluster, tmp_path / "big", "load", MemoryError("no room"))
    shutil.copytree(room_map, maps / "big")
    photos = room.query_photos[:4]
    for result, photo in zip(
        client.stream([p.path for p in photos], room.camera, scene="big"), photos, strict=True
    ):
        assert_at(result, photo)
    failed = {event["pid"] for event in cluster.events("map_failed") if event["scene"] == "big"}
    assert failed == {int((tmp_path / "big").readlink().name)}


def test_proxy_accepts_the_pings_of_a_client_that_asks_for_no_heartbeats(cluster):
    """gRPC forgives two early pings and hangs up at the third, so one pause shows what it takes for early."""
    host, port = cluster.address.split(":")
    settings, ping, goaway = 4, 6, 7  # HTTP/2's frame types
    with socket.create_connection((host, int(port)), 30) as link, link.makefile("rb") as answers:

        def send(kind, payload=b"", flags=0):
            link.sendall(len(payload).to_bytes(3) + bytes([kind, flags]) + bytes(4) + payload)

        def is_acknowledged(kind, payload=b""):
            send(kind, payload)
            while (header := answers.read(9)) and header[3] != goaway:
                answers.read(int.from_bytes(header[:3]))
                if header[3:5] == bytes([settings, 0]):
                    send(settings, flags=1)
                if header[3:5] == bytes([kind, 1]):
                    return True
            return False

        link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        assert is_acknowledged(settings)
        assert all(is_acknowledged(ping, bytes(8)) for _ in range(3))
        time.sleep(0.55 * transport.KEEPALIVE_MS / 1000)
        assert is_acknowledged(ping, bytes(8))
        assert is_acknowledged(settings), "it answered the ping, and then hung up"


def test_heartbeats_let_a_paused_stream_outlast_a_stricter_ping_policy(cluster, room, monkeypatch):
    """Its pings come twenty times as fast as in earnest, which is more than the proxy accepts."""
    monkeypatch.setattr(
        transport, "_OPTIONS", [*(dict(transport._OPTIONS) | {"grpc.keepalive_time_ms": 1000}).items()]
    )
    monkeypatch.setattr("splathloc_client.stream.HEARTBEAT_SECONDS", transport.HEARTBEAT_SECONDS / 20)

    def frames():
        yield room.query_photos[0].path
        time.sleep(8)
        yield room.query_photos[1].path

    with Client(cluster.address, token=cluster.token, timeout=120) as client:
        assert [result.route for result in client.stream(frames(), room.camera, scene="room")][1] == "prior"


def test_caller_that_leaves_a_stream_is_no_fault_of_the_gateway():
    TaskCancelledError = pytest.importorskip("ray.exceptions").TaskCancelledError  # noqa: N806

    from splathloc.service.cluster.gateway import until_gone

    async def frames():
        yield await AsyncMock(side_effect=TaskCancelledError())()

    async def read():
        await anext(until_gone(frames()))

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(read())


@pytest.mark.parametrize(
    "error", [None, RuntimeError("CUDA error: an illegal memory access was encountered")], ids=["kill", "GPU"]
)
def test_no_request_is_lost_when_a_replica_is_killed(cluster, client, room, tmp_path, error):
    sabotage(cluster, fuse := tmp_path / tmp_path.name, "query", error)
    photos, lost = room.query_photos[:8], len(cluster.events("replica_lost"))
    earlier = cluster.events("device_lost")
    frames = [Frame(photo.path, id=fuse.name if index == 2 else "") for index, photo in enumerate(photos)]
    with ThreadPoolExecutor(2) as pool:
        batch = pool.submit(client.localize_batch, frames, room.camera, scene="room")
        singles = pool.submit(lambda: [client.localize(frame, room.camera, scene="room") for frame in frames])
        results = list(client.stream(frames, room.camera, scene="room"))
    for answers in (results, batch.result(), singles.result()):
        for result, photo in zip(answers, photos, strict=True):
            assert_at(result, photo)
    assert len(cluster.events("replica_lost")) > lost
    assert {result.route for result in results[1:]} == {"prior"}
    reported = [event["pid"] for event in cluster.events("device_lost") if event not in earlier]
    assert reported == ([int(fuse.readlink().name)] if error else [])


def test_no_request_is_lost_when_a_gateway_is_killed(cluster, client, room):
    photos = room.query_photos[:12]
    paths = [photo.path for photo in photos]
    stream = client.stream(paths, room.camera, scene="room", reconnect_timeout=120)
    results = [next(stream)]
    (victim,) = {event["pid"] for event in cluster.events("request")}
    with ThreadPoolExecutor(1) as pool:
        batch = pool.submit(client.localize_batch, paths, room.camera, scene="room")
        results.append(next(stream))
        os.kill(victim, signal.SIGKILL)
        results += stream
    for answers in (results, batch.result()):
        for result, photo in zip(answers, photos, strict=True):
            assert_at(result, photo)


def test_load_adds_a_replica_that_takes_a_gpu(cluster, client, room):
    import ray

    eventually(lambda: cluster.running("replica") == 2, 120)
    assert ray.available_resources()["GPU"] == 1
    end = time.monotonic() + 120

    def load(photo):
        while ray.available_resources().get("GPU") and time.monotonic() < end:
            assert_at(client.localize(photo.path, room.camera, scene="room"), photo)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(load, room.query_photos[:16]))
    eventually(lambda: cluster.running("replica") == 3, 120)


def test_request_that_kills_replicas_gets_no_third(cluster, client, room, tmp_path):
    error, before = RuntimeError("CUDA error: misaligned address"), len(cluster.events("device_lost"))
    sabotage(cluster, tmp_path / "poison", "query", error, only_one=False)
    with pytest.raises(ServiceError, match="two replicas stopped"):
        client.localize(Frame(BLACK, id="poison"), room.camera, scene="room")
    assert len(cluster.events("device_lost")) == before + 2
    assert_at(client.localize(room.query_photos[0].path, room.camera, scene="room"), room.query_photos[0])


def test_cluster_with_no_replica_left_is_not_healthy_until_one_is_back(cluster, maps):
    from ray.exceptions import RayActorError

    aside = maps.rename(maps.with_name("unmounted"))  # or a new replica may be up before Ray misses the last
    try:
        with pytest.raises(RayActorError):
            cluster.in_replicas(lambda: os._exit(1))
        eventually(lambda: not is_serving(cluster), 120)
    finally:
        aside.rename(maps)
    eventually(lambda: is_serving(cluster), 300)

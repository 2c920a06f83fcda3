"""In order: the first test needs replicas that are still empty, and the last ones kill and add some."""

import asyncio
import os
import shutil
import signal
import socket
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import repeat
from pathlib import Path
from unittest.mock import AsyncMock

import numpy as np
import pytest

from splathloc.scenes.store import read_manifest
from splathloc_client import (
    Client,
    Frame,
    InvalidRequest,
    Near,
    SceneNotFound,
    ServiceError,
    Status,
    Unauthenticated,
    Unavailable,
    View,
    transport,
)
from tests.service.earth import publish_at
from tests.service.support import BLACK, assert_at, assert_transform, eventually, is_serving, odometry

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore:Using extra keyword arguments")]


def holders(cluster):
    """For each scene, the processes that have loaded it."""
    pids = defaultdict(set)
    for event in cluster.events("map_loaded"):
        pids[event["scene"]].add(event["pid"])
    return pids


def assert_same(results, expected):
    for result, wanted in zip(results, expected, strict=True):
        assert result.localized
        assert (result.scene, result.map_version) == (wanted.scene, wanted.map_version)
        assert result.map_frame_id == wanted.map_frame_id != ""
        assert (result.route, result.inliers) == (wanted.route, wanted.inliers)
        assert result.world_from_camera.matrix == pytest.approx(wanted.world_from_camera.matrix, abs=1e-6)


def test_scenes_are_loaded_only_where_they_are_routed(cluster, client, room, other_room):
    assert [scene.name for scene in client.list_scenes()] == ["annex", "other", "room"]
    eventually(lambda: is_serving(cluster))
    assert len(holders(cluster)) == 1, "health needs one map as its proof, and no more"
    time.sleep(1)  # for Ray to tell its router who holds the scene
    places = {"room": room, "other": other_room, "annex": other_room}
    for scene, place in places.items():
        photo = place.query_photos[2]
        assert_at(client.localize(photo.path, place.camera, scene=scene), photo)
        time.sleep(1)
    for scene, place in places.items():
        for photo in place.query_photos[3:7]:
            assert_at(client.localize(photo.path, place.camera, scene=scene), photo)
    assert {scene: len(pids) for scene, pids in holders(cluster).items()} == dict.fromkeys(places, 1)
    assert len(set.union(*holders(cluster).values())) == 2


def test_every_rpc_gives_the_poses_of_the_single_server(client, single, room, other_room):
    paths = [photo.path for photo in room.query_photos[:4]]
    mixed = [Frame(paths[0], scene="room"), Frame(other_room.query_photos[2].path, scene="other")]
    mixed += [Frame(paths[1], scene="room")]

    def ask(server):
        return [
            server.localize(paths[0], room.camera, scene="room"),
            *server.localize_batch(mixed, room.camera),
            *server.stream(paths, room.camera, scene="room"),
        ]

    results = ask(client)
    assert_same(results, ask(single))
    assert [result.route for result in results[-3:]] == ["prior"] * 3


def test_request_with_no_scene_finds_it_and_a_stream_then_tracks(client, room):
    photos = room.query_photos[:3]
    results = list(client.stream([photo.path for photo in photos], room.camera))
    for result, photo in zip(results, photos, strict=True):
        assert_at(result, photo)
    assert [(result.scene, result.route) for result in results[1:]] == [("room", "prior")] * 2
    blank = client.localize(np.zeros((240, 320), np.uint8), room.camera)
    assert (blank.status, blank.scene) == (Status.NOT_LOCALIZED, "")


def test_rigs_and_odometry_give_the_transforms_of_the_single_server(client, single, room):
    first, second, third = room.query_photos[2:11:3]
    rig = {
        "rig_from_camera": odometry(third),
        "other_views": [View(first.path, room.camera, odometry(first))],
    }
    frames = [
        Frame(first.path, odometry_from_camera=odometry(first)),
        Frame(BLACK, odometry_from_camera=odometry(second)),
        Frame(BLACK, odometry_from_camera=odometry(third), **rig),
    ]
    ours, theirs = (
        list(each.stream(frames, room.camera, scenes=["other", "room"])) for each in (client, single)
    )
    assert [result.reason or result.route for result in ours] == ["retrieval", "no_texture", "prior"]
    for result, wanted in zip(ours, theirs, strict=True):
        assert_transform(result)
        found = result.world_from_odometry.pose.matrix
        assert found == pytest.approx(wanted.world_from_odometry.pose.matrix, abs=1e-6)


def test_bad_requests_get_the_errors_of_the_single_server(client, single, room):
    photo = room.query_photos[0]
    cases = [(InvalidRequest, b"no image", "room")]
    cases += [(SceneNotFound, photo.path, scene) for scene in ("attic", "../maps/room", "room/")]
    for kind, image, scene in cases:
        messages = set()
        for server in (client, single):
            with pytest.raises(kind) as caught:
                server.localize(image, room.camera, scene=scene)
            messages.add(str(caught.value))
        assert len(messages) == 1
    for send in (client.localize_batch, client.stream):
        bad, good = send([b"no image", photo.path], room.camera, scene="room")
        assert isinstance(bad.error, InvalidRequest)
        assert_at(good, photo)


def test_tokens_guard_every_rpc(cluster, room, other_room):
    path = other_room.query_photos[2].path
    with Client(cluster.address, token="not-one-of-the-tokens") as stranger:
        for call in (
            stranger.list_scenes,
            lambda: stranger.localize(path),
            lambda: stranger.localize_batch([path]),
            lambda: list(stranger.stream([path])),
        ):
            with pytest.raises(Unauthenticated):
                call()
    with Client(cluster.address, token=cluster.room_token, timeout=120) as limited:
        assert [scene.name for scene in limited.list_scenes()] == ["room"]
        with pytest.raises(SceneNotFound):
            limited.localize(path, room.camera, scene="other")
        assert limited.localize(path, room.camera).scene != "other"
        cluster.token_file.write_text(f"{cluster.token}\n")
        eventually(lambda: len(cluster.events("token")) == 3)
        with pytest.raises(Unauthenticated):
            limited.list_scenes()
    assert is_serving(cluster)


def test_stream_that_outruns_the_replicas_drops_frames_but_not_the_last(client, room):
    photos = room.query_photos[:12]
    results = list(client.stream([p.path for p in photos], room.camera, scene="room", latest_only=True))
    assert Status.DROPPED in {result.status for result in results}
    assert len(results) == len(photos)
    assert_at(results[-1], photos[-1])


def test_metrics_come_out_of_rays_exporter(cluster, client, room):
    client.localize(room.query_photos[0].path, room.camera, scene="room")
    eventually(lambda: cluster.samples("requests_total", method="Localize", outcome="localized"))
    eventually(lambda: cluster.samples("map_info", scene="room"))
    eventually(lambda: cluster.samples("request_seconds_bucket", le="+Inf"))
    eventually(lambda: cluster.samples("ready") == [1, 1, 1])


def test_stream_that_its_client_abandons_is_closed(cluster, client, room):
    with closing(client.stream(repeat(room.query_photos[0].path, 100), room.camera, scene="room")) as stream:
        next(stream)
        eventually(lambda: sum(cluster.samples("open_streams")) == 1)
    eventually(lambda: set(cluster.samples("open_streams")) == {0})


def test_new_map_is_served_and_evicts_the_least_recently_used(cluster, client, maps, room, room_map):
    photo, names = room.query_photos[0], [f"new-{number}" for number in range(4)]
    for name in names:  # seven scenes, and room for six
        shutil.copytree(room_map, maps / name)
        result = client.localize(photo.path, room.camera, scene=name)
        assert (result.scene, result.map_version) == (name, read_manifest(room_map).version)
    eventually(lambda: cluster.events("map_unloaded"))
    held = len(cluster.events("map_loaded")) - len(cluster.events("map_unloaded"))
    assert held <= 6
    eventually(
        lambda: cluster.samples("map_info", scene=names[-1]) and sum(cluster.samples("map_info")) == held
    )
    with pytest.raises(InvalidRequest, match="Name the scene"):
        client.localize(photo.path, room.camera)


def test_gps_picks_among_more_scenes_than_a_search_covers_and_twins_are_ambiguous(
    cluster, client, maps, room, room_map
):
    for name, lat, shift in (("north", 48, 0), ("south", -33, 50)):
        publish_at(room_map, maps / name, lat, 8, shift)
    eventually(lambda: {"north", "south"} <= {scene.name for scene in client.list_scenes()})

    def search(**hint):
        result = client.localize(room.query_photos[3].path, room.camera, **hint)
        return result.scene or result.reason

    assert search(near=Near(lat=-33, lon=8, radius=20)) == "south"
    assert search(near=Near(lat=0, lon=8, radius=20)) == "outside_radius"
    assert "north" not in holders(cluster)
    assert search(scenes=["north", "south"]) == "ambiguous"


def test_cluster_whose_maps_all_failed_is_not_healthy_until_one_is_mended(cluster, maps, room, room_map):
    aside = maps.rename(maps.with_name("aside"))
    try:
        shutil.copytree(room_map, maps / ".incoming")
        (maps / ".incoming" / read_manifest(room_map).tensors.name).write_bytes(b"")
        (maps / ".incoming").rename(maps / "only")
        with Client(cluster.address, token=cluster.token, retries=0) as client:

            def is_refused_and_unhealthy():  # which waits for the replicas to let their old maps go
                with pytest.raises(Unavailable):
                    client.localize(b"", scene="only")
                return not is_serving(cluster)

            eventually(is_refused_and_unhealthy)
        eventually(lambda: sorted(cluster.samples("ready")) == [0, 1, 1])
    finally:
        shutil.rmtree(maps)
        aside.rename(maps)
    eventually(lambda: is_serving(cluster))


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


def test_nothing_tried_to_leave_loopback(cluster):
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    assert dict(zip(names, counts, strict=True))["OutNoRoutes"] == "0"

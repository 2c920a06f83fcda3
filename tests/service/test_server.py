"""Starting, stopping and restarting."""

import itertools
import operator
import queue
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from splathloc.service.process import running_server
from splathloc_client import Client, Frame, Unavailable
from splathloc_client.errors import DEVICE_LOST
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1.localizer_pb2_grpc import LocalizerStub
from tests.service.balancer import Balancer
from tests.service.support import assert_at, eventually, is_serving, metric


def serve(*flags):
    command = [sys.executable, "-m", "splathloc", "serve", *map(str, flags)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_port_in_use_is_an_error(server, tmp_path):
    for listen, metrics, flag in (
        (server.address, "127.0.0.1:0", "--listen"),
        ("127.0.0.1:0", server.metrics_address, "--metrics-listen"),
    ):
        ended = serve("--maps", tmp_path, "--listen", listen, "--metrics-listen", metrics)
        assert ended.returncode == 2
        assert f"Choose another with {flag}" in ended.stderr


def test_ready_only_after_warm_up_and_sigterm_drains(tmp_path, room_map, other_room, tight_flags):
    shutil.copytree(room_map, tmp_path / "room")
    foreign, camera = other_room.query_photos[0].path, other_room.camera
    with (
        running_server(tmp_path, *tight_flags, until="listening") as server,
        Client(server.address, retries=0) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        eventually(lambda: is_serving(server))
        assert server.events("map_loaded"), "it said that it was ready before its map was"

        in_hand = pool.submit(client.localize, foreign, camera, scene="room", timeout=3)
        eventually(lambda: metric(server, "splathloc_busy_workers"))
        server.process.terminate()
        eventually(lambda: server.events("draining"))
        assert not is_serving(server)
        with pytest.raises(Unavailable, match="shutting down"):
            client.list_scenes()
        assert in_hand.result().scene == "room"
        assert server.process.wait(60) == 0


def test_stream_carries_on_after_a_crash_and_does_not_hold_up_a_shutdown(maps, room, flags):
    photos, frames = room.query_photos[:6], queue.Queue()
    patient = {"SPLATHLOC_DRAIN_SECONDS": "1000"}
    with running_server(maps, *flags) as first, Client(first.address, timeout=120) as client:
        stream = client.stream(iter(frames.get, None), room.camera, scene="room", reconnect_timeout=200)
        frames.put(photos[0].path)
        results = [next(stream)]
        first.process.kill()
        first.process.wait()
        for photo in photos[1:]:
            frames.put(photo.path)
        with ThreadPoolExecutor(1) as pool:
            rest = pool.submit(list, itertools.islice(stream, len(photos) - 1))
            with running_server(maps, "--listen", first.address, *flags, env=patient) as second:
                results += rest.result()
                assert metric(second, "splathloc_open_streams") == 1
                second.process.terminate()
                assert second.process.wait(60) == 0
        frames.put(None)
        assert list(stream) == []
    for result, photo in zip(results, photos, strict=True):
        assert_at(result, photo)


def test_client_takes_servers_in_turn(server, tight_server):
    def counts():
        return [
            metric(each, "splathloc_requests_total", method="ListScenes") for each in (server, tight_server)
        ]

    before = counts()
    with Client([server.address, tight_server.address]) as client:
        for _ in range(6):
            client.list_scenes()
    assert counts() == [count + 3 for count in before]


FAULTY_GPU = """
import threading
from splathloc.service import server
from splathloc.service.compute import execution

server.ProcessPool = server.ThreadPool  # as on a GPU
all_in_hand = threading.Barrier(4)

def fail(*_):
    all_in_hand.wait(60)
    raise RuntimeError("CUDA error: an illegal memory access was encountered")

execution.read_query = fail
"""


def test_server_that_loses_its_gpu_exits_and_each_kind_of_call_goes_elsewhere(
    server, maps, room, flags, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text(FAULTY_GPU)
    monkeypatch.setattr("splathloc_client.transport.Servers.next_index", lambda _: 0)
    photo = room.query_photos[0]
    with (
        running_server(maps, *flags, env={"PYTHONPATH": str(tmp_path), "SPLATHLOC_WORKERS": "4"}) as faulty,
        Client([faulty.address, server.address], timeout=120) as client,
        grpc.insecure_channel(faulty.address) as channel,
        ThreadPoolExecutor(3) as pool,
    ):
        health = HealthStub(channel).Watch(HealthCheckRequest(), timeout=120)
        assert next(health).status == HealthCheckResponse.SERVING
        calls = [
            pool.submit(lambda: [client.localize(photo.path, room.camera)]),
            pool.submit(client.localize_batch, [photo.path], room.camera),
            pool.submit(list, client.stream([photo.path], room.camera)),
        ]
        assert LocalizerStub(channel).Localize.future(pb.LocalizeRequest()).details() == DEVICE_LOST
        for call in calls:
            assert_at(*call.result(), photo)
        assert next(health).status == HealthCheckResponse.NOT_SERVING
        assert faulty.process.wait(60) == 1
        assert len(faulty.events("device_lost")) == 4


def test_old_connections_move_to_a_new_server_and_no_frame_is_lost(server, maps, flags):
    sent, moved = [], threading.Event()

    def frames():
        while not moved.wait(0.01) and len(sent) < 6000:
            sent.append(str(len(sent)))
            yield Frame(b"", id=sent[-1], scene="room")

    def counts(each):
        return [metric(each, "splathloc_requests_total", method=m) for m in ("LocalizeStream", "ListScenes")]

    with (
        running_server(maps, *flags, env={"SPLATHLOC_MAX_CONNECTION_AGE_SECONDS": "1"}) as old,
        Balancer(old.address) as balancer,
        Client(balancer.address, retries=0) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        before, results = counts(server), pool.submit(list, client.stream(frames()))
        try:
            eventually(lambda: counts(old)[0])
            balancer.target = server.address
            eventually(lambda: client.list_scenes() and all(map(operator.gt, counts(server), before)))
        finally:
            moved.set()
        assert [result.id for result in results.result()] == sent
        assert not metric(old, "splathloc_requests_total", reason="unavailable"), "ageing is no failure"

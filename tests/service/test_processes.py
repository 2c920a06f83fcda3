"""One server on several worker processes."""

import os
import queue
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import grpc
import psutil
import pytest

from splathloc.scenes.store import load_map, publish_map
from splathloc.service.process import running_server
from tests.service.support import assert_at, eventually, is_serving, metric

SETTINGS = {"SPLATHLOC_WORKERS": "2", "SPLATHLOC_POLL_SECONDS": "0.05"}


@pytest.fixture(scope="module")
def server(maps, flags):
    with running_server(maps, *flags, "--device", "cpu", env=SETTINGS) as running:
        yield running
        assert not running.events("fault")


def mapped(process):
    """The inodes of the maps that a process has in its address space."""
    with suppress(OSError):
        lines = Path(f"/proc/{process.pid}/maps").read_text().splitlines()
        return {line.split()[4] for line in lines if "splathloc-map" in line}
    return set()


def workers(server):
    """In the order of their starts."""
    children = psutil.Process(server.process.pid).children()
    return sorted(
        (each for each in children if "resource_tracker" not in each.cmdline()[-1]), key=lambda each: each.pid
    )


def test_worker_that_is_killed_fails_its_own_request_and_is_replaced(server, client, room):
    frames, photos = queue.Queue(), room.query_photos
    stream = client.stream(iter(frames.get, None), room.camera, scene="room")
    frames.put(photos[0].path)
    assert_at(next(stream), photos[0])
    victim, bystander, _ = workers(server)  # the first has the stream
    with ThreadPoolExecutor(2) as pool:
        calls = []
        for count, worker in enumerate((victim, bystander), 1):
            worker.suspend()  # so that it holds the next call
            calls.append(pool.submit(client.localize, photos[5].path, room.camera, scene="room"))
            eventually(lambda count=count: metric(server, "splathloc_busy_workers") == count)
        victim.kill()
        bystander.resume()
        assert calls[0].exception().code == grpc.StatusCode.INTERNAL
        assert_at(calls[1].result(), photos[5])
    frames.put(photos[1].path)
    assert next(stream).route == "prior"
    assert is_serving(server)
    eventually(lambda: server.events("worker_replaced"), 120)
    assert [(event["pid"], event["status"]) for event in server.events("worker_lost")] == [(victim.pid, -9)]
    assert metric(server, "splathloc_workers_lost_total") == 1

    for worker in workers(server):
        if worker.pid != server.events("worker_replaced")[0]["pid"]:
            worker.kill()
    eventually(lambda: len(server.events("worker_lost")) == 3)
    frames.put(photos[2].path)
    assert_at(result := next(stream), photos[2])
    assert result.route == "prior"
    frames.put(None)


def test_signal_for_the_whole_group_leaves_the_workers_to_drain(server, client, room):
    before = workers(server)
    for worker in before:
        if mapped(worker):  # it has finished starting
            os.kill(worker.pid, signal.SIGINT)
            worker.terminate()
    assert_at(client.localize(room.query_photos[0].path, room.camera), room.query_photos[0])
    assert workers(server) == before


def test_every_worker_gets_the_one_copy_of_a_map_and_lets_a_replaced_one_go(tmp_path, room_map):
    with running_server(tmp_path, "--device", "cpu", env=SETTINGS) as server:
        scene, everyone = load_map(room_map), [psutil.Process(server.process.pid), *workers(server)]
        publish_map(scene, tmp_path / "room")
        eventually(lambda: all(map(mapped, everyone)) and len(set.union(*map(mapped, everyone))) == 1)
        for worker in everyone[1:]:
            assert not any(each.anonymous for each in worker.memory_maps() if "splathloc-map" in each.path)
        assert len(everyone) == 4
        assert metric(server, "splathloc_worker_memory_bytes") > metric(server, "splathloc_map_bytes") > 0
        old = mapped(everyone[0])
        publish_map(replace(scene, decoder=1.01 * scene.decoder), tmp_path / "room")
        eventually(lambda: not any(old & mapped(each) for each in everyone))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_the_server(tmp_path, number):
    def runs(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    with running_server(tmp_path, "--device", "cpu", env=SETTINGS) as server:
        workers(server)[0].kill()
        eventually(lambda: server.events("worker_replaced"), 120)
        workers(server)[0].suspend()
        children = psutil.Process(server.process.pid).children(recursive=True)
        server.process.send_signal(number)
        server.process.wait(60)
        eventually(lambda: not any(map(runs, children)))

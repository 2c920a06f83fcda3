import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from splathloc.localization.results import NotLocalized, Reason
from splathloc.service.rpc.responses import Answer
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client import Client, Frame
from tests.service.support import metric, scrape


@pytest.fixture
def traffic(client, room):
    def send():
        frames = [Frame(room.query_photos[0].path, id="good"), np.zeros((240, 320), np.uint8), b"junk"]
        client.localize_batch(frames, room.camera, scene="room")

    return send


def test_requests_are_counted_by_outcome_and_timed_by_stage(server, traffic):
    batch = {"method": "LocalizeBatch"}
    expected = [
        ("requests_total", batch | {"scene": "room", "outcome": "localized"}, 1),
        ("requests_total", batch | {"scene": "room", "outcome": "not_localized", "reason": "no_texture"}, 1),
        ("requests_total", batch | {"scene": "room", "outcome": "error", "reason": "invalid_argument"}, 1),
        ("request_seconds_count", batch, 2),
        ("queue_seconds_count", batch, 2),
        ("stage_seconds_count", {"stage": "decode"}, 2),
        ("stage_seconds_count", {"stage": "solve"}, 1),
        ("inliers_count", {}, 1),
        ("routes_total", {"scene": "room", "route": "retrieval"}, 1),
    ]

    def read():
        return np.array([metric(server, f"splathloc_{name}", **labels) for name, labels, _ in expected])

    before = read()
    traffic()
    assert (read() - before).tolist() == [count for *_, count in expected]
    assert metric(server, "splathloc_ready") == 1
    assert metric(server, "process_resident_memory_bytes") > metric(server, "splathloc_map_bytes") > 0


def test_release_is_named_by_the_command_the_log_the_metrics_and_the_api(server):
    printed = subprocess.run([sys.executable, "-m", "splathloc", "--version"], capture_output=True, text=True)
    release = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["version"]
    assert printed.stdout == f"splathloc {release}\n"
    assert server.events("listening")[0]["version"] == release
    assert metric(server, "splathloc_build_info", version=release) == 1
    with Client(server.address) as client:
        assert client.server_version() == release


def test_log_carries_the_id_and_no_image(server, traffic):
    traffic()
    record = [event for event in server.events("request") if event["id"] == "good"][-1]
    assert (record["scene"], record["outcome"]) == ("room", "localized")
    assert len(json.dumps(record)) < 400


def test_text_from_a_client_makes_no_label_and_no_log_line(server, client):
    forged = 'x"}\n{"event": "forged"}\r\u2028\x1b[0m'
    client.localize_batch([Frame(b"", scene=forged, id=forged)])
    assert server.events("request")[-1]["id"] == forged
    assert not server.events("forged")
    assert "forged" not in scrape(server)


@pytest.mark.monitoring
@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_names_pass_promtool(server, traffic):
    traffic()
    checked = subprocess.run(
        ["promtool", "check", "metrics"], input=scrape(server), text=True, capture_output=True
    )
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_latency_is_by_scene_for_a_bounded_number_of_scenes():
    metrics, blank = Metrics(), NotLocalized(Reason.NO_TEXTURE)
    for number in [*range(300), 0]:
        metrics.record("LocalizeStream", "", Answer(blank, f"site-{number}"), seconds=2)
    metrics.record("LocalizeBatch", "", Answer(blank, "site-0"), seconds=50)
    sums = {
        sample.labels["scene"]: sample.value
        for family in metrics.registry.collect()
        for sample in family.samples
        if sample.name == "splathloc_scene_seconds_sum"
    }
    assert (len(sums), sums["site-0"], sums[".other"]) == (201, 4, 200)

"""The dashboard and the alerts, against a real Prometheus that scrapes a real server."""

import json
import math
import re
import shutil
import socket
import subprocess
import urllib.parse
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import yaml

from splathloc.service.process import running_server
from splathloc_client import Client, Frame
from tests.service.support import eventually, scrape

pytestmark = [
    pytest.mark.monitoring,
    pytest.mark.skipif(
        not (shutil.which("prometheus") and shutil.which("promtool")),
        reason="needs prometheus and promtool: apt-get install prometheus",
    ),
]

DOCKER = Path(__file__).parents[2] / "docker"
CONFIG, ALERTS = DOCKER / "prometheus" / "prometheus.yml", DOCKER / "prometheus" / "alerts.yml"
RULE_TESTS = Path(__file__).with_name("alerts_test.yml")


def rules():
    return [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]


class Prometheus:
    def __init__(self, address):
        self.address = address

    def get(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as page:
            return json.load(page)["data"]

    def values(self, query):
        return [float(series["value"][1]) for series in self.get("query", query=query)["result"]]

    def has(self, query):
        with suppress(OSError):  # still starting
            return bool(self.values(query))


@pytest.fixture(scope="module")
def server(tmp_path_factory, room_map):
    folder = tmp_path_factory.mktemp("maps")
    shutil.copytree(room_map, folder / "room")
    (folder / "damaged").mkdir()
    (folder / "damaged" / "manifest.json").write_text("{")
    (folder / "quick.toml").write_text("[localization]\ncandidates = 2\nvirtual_views = 0\n")
    with running_server(folder, "--device", "cpu", "--config", str(folder / "quick.toml")) as running:
        yield running


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory, server, room):
    """Runs the shipped config at a faster pace, and has seen two rounds of every kind of request."""
    folder, config = tmp_path_factory.mktemp("prometheus"), yaml.safe_load(CONFIG.read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    (job,) = config["scrape_configs"]
    job["static_configs"] = [{"targets": [server.metrics_address]}]
    (folder / CONFIG.name).write_text(yaml.safe_dump(config))
    shutil.copy(ALERTS, folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        running = Prometheus(f"127.0.0.1:{free.getsockname()[1]}")
    flags = [f"--config.file={CONFIG.name}", "--storage.tsdb.path=data"]
    with subprocess.Popen(
        ["prometheus", *flags, f"--web.listen-address={running.address}"], cwd=folder
    ) as it:
        try:
            for rounds in (1, 2):
                send_everything(server, room)
                last = f'splathloc_requests_total{{method="ListScenes"}} == {rounds}'
                eventually(lambda last=last: running.has(last))
            yield running
        finally:
            it.terminate()


def send_everything(server, room):
    paths, blank = [photo.path for photo in room.query_photos[:2]], np.zeros((240, 320), np.uint8)
    with Client(server.address, timeout=120) as client:
        client.localize(paths[0], room.camera, scene="room")
        list(client.stream(paths, room.camera, scene="room"))
        client.localize_batch([blank, Frame(blank, scene="damaged")], room.camera, scene="room")
    with Client(server.address, timeout=1e-6) as hurried:
        list(hurried.stream(paths, room.camera, scene="room"))
        hurried.list_scenes(timeout=120)


def test_every_dashboard_query_draws_something(prometheus, server):
    panels = json.loads((DOCKER / "grafana" / "dashboards" / "splathloc.json").read_text())["panels"]
    targets = [target for panel in panels for target in panel["targets"]]
    blank = []
    for target in targets:
        query = target["expr"].replace("$__rate_interval", "5m")
        found = prometheus.get("query", query=query)["result"]
        if not any(math.isfinite(float(series["value"][1])) for series in found):
            blank.append(query)
        for series in found:
            assert series["metric"].keys() == set(re.findall(r"{{(\w+)}}", target["legendFormat"])), query
        if query.startswith("1 - "):  # the localized share
            assert prometheus.values(query) == [pytest.approx(3 / 4, abs=0.05)]
    assert blank == ["sum by (instance) (splathloc_gpu_memory_bytes)"]
    assert "# TYPE splathloc_gpu_memory_bytes gauge" in scrape(server)


def test_every_alert_reads_series_that_the_server_writes(prometheus):
    for rule in rules():
        selectors = re.findall(r"\b(?:up|(?:splathloc|process)_\w+)(?:{.*?})?", rule["expr"])
        assert selectors
        assert [selector for selector in selectors if not prometheus.values(selector)] == []


def test_real_trouble_raises_its_alerts(prometheus):
    for name in ("MapFailed", "Failing", "Overloaded"):
        eventually(lambda name=name: prometheus.has(f'ALERTS{{alertname="Splathloc{name}"}}'), 20)
    assert not prometheus.values('ALERTS{alertname=~"Splathloc(Down|NotReady|NoMaps)"}')
    (group,) = prometheus.get("rules")["groups"]
    assert {rule["name"]: rule["health"] for rule in group["rules"]} == {r["alert"]: "ok" for r in rules()}


def test_promtool_accepts_the_config_and_every_alert_passes_its_test():
    subprocess.run(["promtool", "check", "config", CONFIG], check=True)
    subprocess.run(["promtool", "test", "rules", RULE_TESTS], check=True)
    cases = [
        c for test in yaml.safe_load(RULE_TESTS.read_text())["tests"] for c in test.get("alert_rule_test", ())
    ]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == {r["alert"] for r in rules()}


def test_promtool_finds_no_fault_with_the_metrics(prometheus, server):
    subprocess.run(["promtool", "check", "metrics"], input=scrape(server), text=True, check=True)

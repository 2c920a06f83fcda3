"""One local Ray for the whole run, deployed from the config file that we ship."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from splathloc.service.process import running_server
from splathloc_client import Client
from tests.service.support import eventually

CONFIG = Path(__file__).parents[2] / "docker" / "ray-serve.yaml"
TOKEN, ROOM_TOKEN = "opens-every-scene-0123", "opens-only-the-room-0123"
QUICK = {"candidates": 3, "keypoints": 256, "virtual_views": 2, "virtual_candidates": 1}
METRICS_PORT = 9464
RAY_VARIABLES = {
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_worker_niceness": "0",  # at Ray's 15, a replica takes minutes to start on a busy machine
    "RAY_metrics_report_interval_ms": "2000",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # also on Linux: use loopback, and look for no other address
    # On a busy machine a replica misses the usual 0.1 s, and Ray then loads its scene on another too.
    "RAY_SERVE_QUEUE_LENGTH_RESPONSE_DEADLINE_S": "2",
    "RAY_SERVE_MAX_QUEUE_LENGTH_RESPONSE_DEADLINE_S": "2",
}


@dataclass(frozen=True)
class Cluster:
    logs: Path
    token_file: Path
    token: str = TOKEN
    room_token: str = ROOM_TOKEN
    address: str = "127.0.0.1:50051"

    def events(self, name):
        """The log records of one kind, each with the `pid` of its process."""
        return [
            record | {"pid": int(path.stem.rpartition("-")[2])}
            for path in self.logs.glob("worker-*.err")
            for line in path.read_text().split("\n")[:-1]
            if line.startswith('{"time"') and (record := json.loads(line))["event"] == name
        ]

    def samples(self, name, **labels):
        """The values in Ray's exporter of one of our metrics, where it has these labels."""
        headers = {"Authorization": f"Bearer {RAY_VARIABLES['RAY_AUTH_TOKEN']}"}
        request = urllib.request.Request(f"http://127.0.0.1:{METRICS_PORT}/metrics", headers=headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=30) as page:
            families = text_string_to_metric_families(page.read().decode())
        return [
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"ray_splathloc_{name}" and labels.items() <= sample.labels.items()
        ]

    def in_replicas(self, function):
        """Calls `function()` in each running replica."""
        import ray

        actors = ray.util.list_named_actors(all_namespaces=True)
        handles = [ray.get_actor(**each) for each in actors if "splathloc#replica#" in each["name"]]
        return ray.get([each.__ray_call__.remote(lambda _: function()) for each in handles], timeout=120)

    def running(self, deployment):
        from ray import serve

        application = serve.status().applications.get("splathloc")
        assert not (application and application.status == "DEPLOY_FAILED"), application
        status = application and application.deployments.get(deployment)
        return status.replica_states.get("RUNNING", 0) if status else 0


@pytest.fixture(scope="package")
def _isolated():
    """Set up before Ray and torn down after it, so that the last check covers whichever tests ran."""
    if not os.environ.get("SPLATHLOC_TEST_CLUSTER"):
        pytest.skip("starts Ray, which needs a network namespace of its own: run make test-cluster")
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "Ray must not start beside a real network"
    yield
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    assert dict(zip(names, counts, strict=True))["OutNoRoutes"] == "0", "something tried to leave loopback"


@pytest.fixture(scope="package")
def maps(tmp_path_factory, _isolated, room_map, other_room_map):
    folder = tmp_path_factory.mktemp("maps")
    for name, source in {"room": room_map, "other": other_room_map, "annex": other_room_map}.items():
        shutil.copytree(source, folder / name)
    return folder


@pytest.fixture(scope="package")
def single(tmp_path_factory, maps):
    """A client of the single server, with the same maps and settings."""
    settings = tmp_path_factory.mktemp("single") / "settings.toml"
    settings.write_text("[localization]\n" + "".join(f"{key} = {value}\n" for key, value in QUICK.items()))
    env = {"OMP_NUM_THREADS": "1", "SPLATHLOC_POLL_SECONDS": "1e6"}  # it needs none of the later maps
    with (
        running_server(maps, "--device", "cpu", "--config", str(settings), env=env) as it,
        Client(it.address, timeout=120) as client,
    ):
        yield client


@pytest.fixture(scope="package")
def cluster(tmp_path_factory, _isolated, maps):
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch, pytest.MonkeyPatch.context() as patch:
        home = Path(scratch)  # short, because Ray makes sockets in it
        # Without this file, Ray asks the cloud providers' metadata addresses, even with statistics off.
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        for name, value in (RAY_VARIABLES | {"HOME": scratch}).items():
            patch.setenv(name, value)
        import ray

        cluster = Cluster(home / "session_latest" / "logs", home / "tokens")
        try:
            head = ray.init(
                address="local",
                num_cpus=8,
                num_gpus=3,  # Ray only counts them
                object_store_memory=100 << 20,
                include_dashboard=False,
                log_to_driver=False,
                _node_ip_address="127.0.0.1",
                _metrics_export_port=METRICS_PORT,
                _temp_dir=scratch,
            )
            serve = [Path(sys.executable).with_name("serve"), "run", _config(home, maps), "--non-blocking"]
            subprocess.run([*serve, "--address", head.address_info["address"]], check=True, timeout=300)
            eventually(lambda: cluster.running("replica") == 2 and cluster.running("gateway"), 300)
            yield cluster
            assert not cluster.events("fault")
        finally:
            ray.shutdown()
            shutil.copytree(cluster.logs, tmp_path_factory.mktemp("ray-logs"), dirs_exist_ok=True)


def _config(folder, maps):
    """The shipped file, cut down to one small machine."""
    (folder / "tokens").write_text(f"{TOKEN}\n{ROOM_TOKEN} room\n")
    config = yaml.safe_load(CONFIG.read_text())
    (application,) = config["applications"]
    application["args"] |= {"maps": str(maps), "scenes_per_replica": 3, "localization": QUICK}
    application["args"]["serve"] = {
        "token_file": str(folder / "tokens"),
        "device": "cpu",
        "poll_seconds": 0.5,
    }
    gateway, replica = application["deployments"]
    gateway["autoscaling_config"] |= {"min_replicas": 1, "max_replicas": 1}
    replica["ray_actor_options"]["num_cpus"] = 1
    replica["autoscaling_config"] |= {"max_replicas": 3, "upscale_delay_s": 2, "look_back_period_s": 12}
    (folder / CONFIG.name).write_text(yaml.safe_dump(config))
    return folder / CONFIG.name


@pytest.fixture
def client(cluster):
    with Client(cluster.address, token=cluster.token, timeout=120) as connected:
        yield connected

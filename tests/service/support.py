"""What the service's tests share."""

import io
import time
import urllib.request

import grpc
import numpy as np
from grpc_health.v1 import health_pb2, health_pb2_grpc
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from splathloc.geometry.pose import Pose, from_step, separation

BLACK = np.zeros((240, 320), np.uint8)
WORLD_FROM_ODOMETRY = from_step([1, -2, 0.5, 0.2, -1.1, 0.4])


def pixels(photo):
    return np.array(Image.open(photo.path).convert("RGB"))


def encode(array, kind="JPEG"):
    file = io.BytesIO()
    Image.fromarray(array).save(file, kind, quality=95)
    return file.getvalue()


def assert_at(result, photo):
    """The pose is the photo's, within 3 cm and 1 degree."""
    assert result.localized, (result.status, result.reason, result.error)
    found = Pose.from_matrix(result.world_from_camera.matrix).inverse()
    metres, degrees = separation(found, photo.camera_from_world)
    assert metres < 0.03
    assert degrees < 1


def odometry(photo):
    """Its odometry_from_camera, as a 4x4."""
    return (photo.camera_from_world @ WORLD_FROM_ODOMETRY).inverse().matrix


def assert_transform(result):
    assert result.odometry_status == "tracking"
    np.testing.assert_allclose(result.world_from_odometry.pose.matrix, WORLD_FROM_ODOMETRY.matrix, atol=0.05)


def scrape(server):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{server.metrics_address}/metrics", timeout=10) as page:
        return page.read().decode()


def metric(server, name, **labels):
    """The sum of the samples that have these labels."""
    families = text_string_to_metric_families(scrape(server))
    samples = [sample for family in families for sample in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def is_serving(server, service=""):
    with grpc.insecure_channel(server.address) as channel:
        request = health_pb2.HealthCheckRequest(service=service)
        return health_pb2_grpc.HealthStub(channel).Check(request, timeout=10).status == (
            health_pb2.HealthCheckResponse.SERVING
        )


def eventually(condition, seconds=60):
    """Asks less often as the wait grows, since asking takes the processor from what is awaited."""
    start = time.monotonic()
    while not condition():
        waited = time.monotonic() - start
        assert waited < seconds, "the condition never came true"
        time.sleep(min(0.02 + waited / 10, 1))

"""JSON over HTTP, by plain requests and by Connect's own client."""

import asyncio
import base64
import http.client
import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from connectrpc.client import ConnectClient
from connectrpc.compat import google_protobuf_binary_codec
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from scipy.spatial.transform import Rotation

from splathloc.service.process import running_server
from splathloc_client import Client, Overloaded
from splathloc_client.frames import write_request
from splathloc_client.v1 import localizer_pb2 as pb
from tests.service.balancer import Balancer
from tests.service.earth import publish_at
from tests.service.support import BLACK, encode, eventually, metric, pixels

TOKEN, PAGE = "t" * 24, "https://ar.example"
LOCALIZE, LIST = "/splathloc.v1.Localizer/Localize", "/splathloc.v1.Localizer/ListScenes"
LAT, LON = 47.4, 8.5


@pytest.fixture(scope="module")
def server(tmp_path_factory, room_map, other_room_map, flags):
    maps = tmp_path_factory.mktemp("maps")
    publish_at(room_map, maps / "room", LAT, LON)
    shutil.copytree(other_room_map, maps / "other")
    (maps / ".tokens").write_text(f"{TOKEN} name=web\n")
    http = "--http-listen", "127.0.0.1:0", "--allow-origin", f"{PAGE.upper()}:443/", "--token-file"
    limits = {"SPLATHLOC_MAX_MESSAGE_MB": "2", "SPLATHLOC_MAX_QUEUE_MB": "2"}
    with running_server(maps, *http, str(maps / ".tokens"), *flags, env=limits) as running:
        yield running
        assert not running.events("fault")
        assert not running.events("message")


def send(server, path, body, method="POST", **headers):
    """The status, the JSON and the headers. A header of None is left out."""
    headers = {"content_type": "application/json", "authorization": f"Bearer {TOKEN}"} | headers
    headers = {key.replace("_", "-"): value for key, value in headers.items() if value is not None}
    connection = http.client.HTTPConnection(server.http_address, timeout=120)
    try:
        connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers)
        response = connection.getresponse()
        content = response.read()
        return response.status, json.loads(content) if content.startswith(b"{") else content, response.headers
    finally:
        connection.close()


def text(data):
    return base64.b64encode(data).decode()


def request_for(room, image):
    camera = {"model": "PINHOLE", "width": 320, "height": 240, "params": list(room.camera.params)}
    return {"scene": "room", "image": {"encoded": text(image)}, "camera": camera}


def test_json_gives_a_pose_and_counts_in_the_same_metrics(server, room):
    photo, before = (
        room.query_photos[0],
        metric(server, "splathloc_requests_total", method="Localize", tenant="web"),
    )
    status, answer, _ = send(server, LOCALIZE, request_for(room, photo.path.read_bytes()))
    position = [answer["worldFromCamera"]["position"][axis] for axis in "xyz"]
    assert (status, answer["status"]) == (200, "STATUS_LOCALIZED")
    np.testing.assert_allclose(position, photo.camera_from_world.inverse().translation, atol=0.03)
    assert metric(server, "splathloc_requests_total", method="Localize", tenant="web") == before + 1

    status, answer, _ = send(server, LOCALIZE, request_for(room, encode(BLACK)))
    assert (status, answer["reason"], "worldFromCamera" in answer) == (200, "REASON_NO_TEXTURE", False)
    assert "exposure" in answer["advice"]


def test_large_answer_is_whole(server, room):
    batch = {"requests": [request_for(room, b"") | {"id": f"{index:200}"} for index in range(128)]}
    _, answer, _ = send(server, f"{LOCALIZE}Batch", batch)
    assert [int(each["id"]) for each in answer["responses"]] == list(range(128))


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        ({}, {"authorization": None}, 401, "Bearer"),
        ({"scene": "attic"}, {}, 404, "attic"),
        ({"scene": "room"}, {}, 400, "image is missing"),
        ({"camra": {}}, {}, 400, "camra"),
        ({"id": "\ud800"}, {}, 400, "surrogate"),
        (b"\xff{", {}, 400, "JSON"),
        (b"[" * 100_000, {}, 400, "JSON"),
        ({"scenes": [""] * 100_000}, {}, 400, "limit of"),
        (bytes(3 << 20), {}, 429, "larger than max"),
        ([bytes(1 << 20)] * 3, {}, 429, "larger than max"),
        ({}, {"content_type": "application/grpc-web"}, 415, "Connect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_request_gets_a_status_and_its_cause(server, body, headers, status, cause):
    got, answer, _ = send(server, LOCALIZE, body, **headers)
    assert (got, cause in answer["message"]) == (status, True), answer


def test_caller_is_refused_before_its_body_is_read_and_one_that_leaves_frees_its_place(server):
    def start(token, path=LOCALIZE, kind="json"):
        connection = socket.create_connection(("127.0.0.1", int(server.http_address.split(":")[1])), 60)
        headers = f"Host: x\r\nAuthorization: Bearer {token}\r\n"
        headers += f"Content-Type: application/{kind}\r\nContent-Length: 9999"
        connection.sendall(f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n{{".encode())
        return connection

    with start("wrong") as connection:
        assert connection.recv(12) == b"HTTP/1.1 401"
    with start("wrong", "/splathloc.v1.Maps/PullMap", "connect+json") as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"  # a stream's status is at its end
    before = metric(server, "splathloc_requests_total", reason="cancelled")
    with start(TOKEN):
        send(server, LIST, {})
    eventually(lambda: metric(server, "splathloc_requests_total", reason="cancelled") == before + 1)


def test_only_a_named_origin_may_call(server):
    asking = {"access_control_request_method": "POST", "access_control_request_headers": "authorization"}
    for method, headers in (("OPTIONS", asking), ("POST", {})):
        status, _, answered = send(server, LIST, {}, method, origin=PAGE, **headers)
        assert (status, answered["access-control-allow-origin"]) == (200, PAGE)
        for origin in (f"{PAGE}.evil.example", "null", f"http://{server.http_address}"):
            status, _, answered = send(server, LIST, {}, method, origin=origin, **headers)
            assert (status, answered["access-control-allow-origin"]) == (403, None)


def test_another_site_cannot_use_a_server_on_loopback(tmp_path):
    with running_server(tmp_path, "--http-listen", "127.0.0.1:0") as open_server:
        attempts = [{}, {"origin": PAGE}, {"host": "rebound.example"}, {"content_type": "text/plain"}]
        statuses = [send(open_server, LIST, {}, authorization=None, **headers)[0] for headers in attempts]
        assert [*statuses, send(open_server, LIST, None, "GET")[0]] == [200, 403, 403, 415, 405]
        open_server.process.terminate()
        assert open_server.process.wait(60) == 0


def test_connect_client_streams_in_binary(server, room):
    method = MethodInfo(
        name="LocalizeStream",
        service_name="splathloc.v1.Localizer",
        input=pb.LocalizeStreamRequest,
        output=pb.LocalizeStreamResponse,
        idempotency_level=IdempotencyLevel.UNKNOWN,
        stream_type=StreamType.BIDI_STREAM,
    )

    async def frames():
        for photo in room.query_photos[:3]:
            yield pb.LocalizeStreamRequest(request=write_request(photo.path, room.camera, "room", False))

    async def routes():
        options = {"codec": google_protobuf_binary_codec(), "send_compression": None}
        async with ConnectClient(f"http://{server.http_address}", **options) as client:
            headers = {"authorization": f"Bearer {TOKEN}"}
            call = client.execute_bidi_stream(request=frames(), method=method, headers=headers)
            return [each.response.route async for each in call]

    assert asyncio.run(routes()) == [pb.ROUTE_RETRIEVAL, pb.ROUTE_PRIOR, pb.ROUTE_PRIOR]


def geopose_request(room, data, kind="JPG", lat=LAT, lon=LON, **camera):
    params = {"model": "PINHOLE", "modelParams": list(room.camera.params)}
    reading = {"imageFormat": kind, "size": [320, 240], "imageBytes": text(data), "params": params} | camera
    fix = {"latitude": lat, "longitude": lon, "accuracy": 0}
    readings = {"cameraReadings": [reading], "geolocationReadings": [fix], "wiFiReadings": [{"RSSI": -40}]}
    return {"id": "a", "timestamp": 1800000000123, "type": "geopose", "sensorReadings": readings}


@pytest.mark.parametrize("form", ["JPG", "RGBA32", "GRAY8", "mislabelled"])
def test_geopose_has_x_forward_y_left_and_z_up(server, room, form):
    photo = room.query_photos[5]
    rgb, truth = pixels(photo), photo.camera_from_world.inverse()
    raw = {
        "RGBA32": np.dstack([rgb, rgb[..., :1]]).tobytes(),
        "GRAY8": rgb.mean(2).astype(np.uint8).tobytes(),
    }
    request = geopose_request(
        room, raw.get(form, photo.path.read_bytes()), form.replace("mislabelled", "RGBA32")
    )
    status, answer, _ = send(server, "/geopose", request)
    assert (status, answer["id"], answer["timestamp"]) == (200, "a", 1800000000123)
    place, turn = answer["geopose"]["position"], answer["geopose"]["quaternion"]
    enu = [(place["lon"] - LON) * 75_490, (place["lat"] - LAT) * 111_180, place["h"] - 400]
    np.testing.assert_allclose(enu, truth.translation, atol=0.03)
    right, down, forward = truth.rotation.T
    axes = Rotation.from_quat([turn[axis] for axis in "xyzw"]).as_matrix().T
    np.testing.assert_allclose(axes, [forward, -right, -down], atol=0.02)
    assert 0.05 < answer["accuracy"]["position"] < 1


def test_geopose_without_a_pose_on_earth_is_an_error(server, room, other_room):
    image, elsewhere = room.query_photos[5].path.read_bytes(), other_room.query_photos[5].path.read_bytes()
    for path, request, status, cause in (
        ("/geopose", geopose_request(room, image, lat=LAT + 1), 404, "outside_radius"),
        ("/geopose?scene=other", geopose_request(room, elsewhere, lat=0, lon=0), 400, "no place on Earth"),
        ("/geopose", geopose_request(room, image, imageOrientation={"mirrored": True}), 400, "mirror"),
        ("/geopose", {"id": "a", "timestamp": 0, "sensorReadings": []}, 400, "version 2"),
    ):
        got, answer, _ = send(server, path, request)
        assert (got, cause in answer["message"]) == (status, True), answer
    assert send(server, "/geopose", geopose_request(room, image), authorization=None)[0] == 401


@pytest.mark.parametrize("transport", ["grpc", "http"])
def test_stalled_uploads_end_once_they_hold_more_than_the_queue(server, room, transport):
    """Each stalls after 1.9 MB, of which a megabyte may come unasked. So two may stay."""

    def upload():
        if transport == "http":
            return send(replace(server, http_address=relay.address), LOCALIZE, bytes(2_050_000))[0] == 429
        refused = pytest.raises(Overloaded, match="unfinished messages")
        with Client(relay.address, token=TOKEN, retries=0) as client, refused:
            client.localize(bytes(2_050_000))
        return True

    target = server.http_address if transport == "http" else server.address
    with ThreadPoolExecutor(4) as pool, Balancer(target, upload=2_000_000) as relay:
        uploads = [pool.submit(upload) for _ in range(4)]
        try:
            eventually(lambda: sum(each.done() and each.result() for each in uploads) >= 2)
            assert send(server, LOCALIZE, request_for(room, encode(BLACK)))[0] == 200
        finally:
            relay.cut()

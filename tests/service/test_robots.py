"""Rigs, odometry and gravity, through a real server."""

import math

import grpc
import numpy as np
import pytest

from splathloc.localization.query.request import MAX_VIEWS
from splathloc.scenes.store import read_manifest
from splathloc_client import Frame, InvalidRequest, Near, Pose, Status, View
from splathloc_client.frames import write_request
from splathloc_client.results import read_result
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1.localizer_pb2_grpc import LocalizerStub
from tests.service.support import BLACK, WORLD_FROM_ODOMETRY, assert_at, assert_transform, metric, odometry

EYE, TURN = np.eye(4), np.array([0, 0, 0, 1.0])


def view(photo):
    """In a rig whose frame is the odometry's."""
    return View(photo.path, photo.camera, odometry(photo))


@pytest.fixture
def stub(server):
    with grpc.insecure_channel(server.address) as channel:
        yield LocalizerStub(channel)


def test_the_pose_of_a_rig_is_that_of_the_requests_own_image_even_if_that_is_black(client, room):
    own, other = room.query_photos[3], room.query_photos[12]
    rig = {"rig_from_camera": odometry(own), "other_views": [view(other)]}
    assert_at(client.localize(BLACK, room.camera, scene="room", **rig), own)
    assert_at(*client.localize_batch([Frame(BLACK, **rig)], room.camera), own)


def test_what_contradicts_the_image_has_a_reason_and_a_metric_label(server, client, room):
    own, other = room.query_photos[3], room.query_photos[12]
    frames = {
        "rig_mismatch": Frame(own.path, other_views=[View(other.path, room.camera, EYE)]),
        "outside_radius": Frame(own.path, near=Near(position=(100, 0, 0), radius=1)),
    }
    results = client.localize_batch(frames.values(), room.camera, scene="room")
    assert [result.reason for result in results] == list(frames)
    assert all(metric(server, "splathloc_requests_total", reason=reason) for reason in frames)


def test_single_calls_and_batches_get_the_transform_too(client, room):
    photo = room.query_photos[3]
    assert_transform(client.localize(photo.path, room.camera, odometry_from_camera=odometry(photo)))
    frames = [Frame(image, odometry_from_camera=odometry(photo)) for image in [photo.path, BLACK] * 3]
    *_, seen, black, plain = client.localize_batch([*frames, photo.path], room.camera, scene="room")
    assert_transform(seen)
    assert (black.odometry_status, black.world_from_odometry) == ("waiting", None)
    assert (plain.odometry_status, plain.world_from_odometry) == (None, None)


@pytest.mark.parametrize("scene", ["room", None])
def test_every_frame_has_the_transform_once_it_is_known(client, room, scene):
    photos = room.query_photos[0:18:3]
    images = [BLACK, photos[1].path, BLACK, b"no image", photos[4].path]
    frames = [
        Frame(image, odometry_from_camera=odometry(p)) for image, p in zip(images, photos, strict=False)
    ]
    waiting, *results = client.stream([*frames, BLACK], room.camera, scene=scene)
    assert (waiting.odometry_status, waiting.world_from_odometry) == ("waiting", None)
    for result in results:
        assert_transform(result)
        assert (result.scene, result.map_frame_id) == ("room", results[0].map_frame_id)
    seen, black, failed, again, _ = results
    assert (black.reason, failed.status, again.route) == ("no_texture", Status.FAILED, "prior")
    assert black.world_from_odometry.covariance.trace() > seen.world_from_odometry.covariance.trace()


def test_the_server_repeats_the_transform_for_any_client(stub, room):
    photo = room.query_photos[3]
    first = write_request(Frame(photo.path, odometry_from_camera=odometry(photo)), room.camera, "room", False)
    frames = [pb.LocalizeStreamRequest(request=request) for request in (first, pb.LocalizeRequest())]
    _, failed = stub.LocalizeStream(iter(frames))
    assert failed.response.status == pb.STATUS_FAILED
    assert_transform(read_result(failed.response))


def test_odometry_in_centimetres_is_named_with_its_scale(client, room):
    poses = [(photo, odometry(photo)) for photo in room.query_photos[::6]]
    for _, matrix in poses:
        matrix[:3, 3] *= 100
    frames = [Frame(photo.path, odometry_from_camera=matrix) for photo, matrix in poses]
    *_, last = client.stream(frames, room.camera, scene="room")
    assert (last.localized, last.odometry_status, last.world_from_odometry) == (True, "wrong_unit", None)
    assert last.odometry_scale == pytest.approx(0.01, rel=0.1)


def resuming(photo, image, frame_id, covariance=None):
    request = write_request(Frame(image, odometry_from_camera=odometry(photo)), photo.camera, None, False)
    transform, request.resume.map_frame_id = request.resume.world_from_odometry, frame_id
    position, turn = transform.position, transform.orientation
    position.x, position.y, position.z = WORLD_FROM_ODOMETRY.translation
    turn.w, turn.x, turn.y, turn.z = WORLD_FROM_ODOMETRY.wxyz
    transform.covariance.extend(np.ravel(1e-6 * np.eye(6) if covariance is None else covariance))
    return request


def test_a_transform_that_is_handed_back_holds_only_in_its_own_frame(stub, room, room_map):
    photo, frame_id = room.query_photos[3], read_manifest(room_map).scene.frame_id
    assert_transform(read_result(stub.Localize(resuming(photo, BLACK, frame_id))))
    assert read_result(stub.Localize(resuming(photo, photo.path, frame_id))).route == "prior"
    stale = read_result(stub.Localize(resuming(photo, BLACK, "0123456789ab")))
    assert (stale.odometry_status, stale.world_from_odometry) == ("waiting", None)


@pytest.mark.parametrize("field", ["distance", "angle", "seconds"])
def test_the_way_since_a_transform_was_found_widens_it_and_is_checked(stub, room, room_map, field):
    request = resuming(room.query_photos[3], BLACK, read_manifest(room_map).scene.frame_id)

    def variance(value):
        setattr(request.resume, field, value)
        return read_result(stub.Localize(request)).world_from_odometry.covariance.trace()

    assert variance(100) > 1.5 * variance(0)
    for value in (-1, math.nan, math.inf):
        with pytest.raises(grpc.RpcError, match=rf"resume\.{field} is"):
            variance(value)


def test_a_reset_while_the_connection_was_down_voids_the_transform(stub, room, room_map):
    request = resuming(room.query_photos[3], BLACK, read_manifest(room_map).scene.frame_id)
    request.resume.MergeFrom(pb.Resume(distance=4, seconds=5, sudden_distance=3, sudden_seconds=0.1))
    result = read_result(stub.Localize(request))
    assert (result.odometry_status, result.world_from_odometry) == ("lost", None)


def test_a_stream_that_sees_another_place_where_the_map_should_be_is_lost(client, room, other_room):
    photo = room.query_photos[3]
    frames = [
        Frame(image.path, capture_time_ns=second * 10**9, odometry_from_camera=odometry(photo))
        for second, image in enumerate([photo, *other_room.query_photos[:3]])
    ]
    *_, last = client.stream(frames, room.camera, scene="room")
    assert (last.odometry_status, last.world_from_odometry) == ("lost", None)


@pytest.mark.parametrize("covariance", [[], -np.eye(6), np.full((6, 6), np.nan), np.tri(6)])
def test_a_bad_covariance_is_not_resumed(stub, room, covariance):
    with pytest.raises(grpc.RpcError, match=r"resume\.world_from_odometry\.covariance"):
        stub.Localize(resuming(room.query_photos[3], BLACK, "", covariance))


CAMERA = "PINHOLE 320 240 200 200 160 120"
GOOD = View(BLACK, CAMERA, EYE)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"other_views": [GOOD] * MAX_VIEWS}, f"other_views has 32 views.*limit is {MAX_VIEWS}"),
        ({"other_views": [GOOD, View(b"", CAMERA, EYE)]}, r"other_views\[1\]\.image\.encoded"),
        ({"other_views": [View(BLACK, None, EYE)]}, r"other_views\[0\]\.camera is missing"),
        ({"other_views": [View(BLACK, "PINHOLE 320 240 1", EYE)]}, r"other_views\[0\]: .*camera"),
        ({"other_views": [View(BLACK[:100], CAMERA, EYE)]}, r"other_views\[0\]\.image is 320x100"),
        ({"other_views": [View(BLACK, CAMERA, None)]}, r"other_views\[0\]\.rig_from_camera is missing"),
        ({"other_views": [GOOD], "refine_focal": True}, "other_views needs"),
        ({"rig_from_camera": Pose(np.zeros(3), 0 * TURN)}, r"rig_from_camera\.orientation"),
        ({"odometry_from_camera": Pose(np.full(3, np.nan), TURN)}, r"odometry_from_camera\.position"),
        ({"near": Near(radius=0, position=(0, 0, 0))}, r"near\.radius"),
        ({"near": Near(radius=1, lat=3)}, "near takes either"),
        ({"near": Near(radius=1, lat=math.nan, lon=0)}, r"near\.lat"),
        ({"near": Near(radius=1, lat=0, lon=0)}, "no place on Earth"),
        ({"gravity": (0, 1, 0), "gravity_sigma_deg": 0}, "gravity_sigma_deg"),
        ({"scenes": ["room"]}, "scene and scenes"),
    ],
)
def test_bad_input_names_its_field(client, fields, message):
    with pytest.raises(InvalidRequest, match=message):
        client.localize(BLACK, CAMERA, scene="room", **fields)


def test_the_client_refuses_what_it_cannot_send(client):
    with pytest.raises(ValueError, match=r"odometry_from_camera: .*not rigid"):
        client.localize(BLACK, odometry_from_camera=np.diag([1, 1, -1, 1]))
    with pytest.raises(ValueError, match=r"other_views\[0\]\.rig_from_camera: .*not rigid"):
        client.localize(BLACK, other_views=[View(BLACK, CAMERA, np.diag([2, 2, 2, 1]))])
    for scenes in ("room", []):
        with pytest.raises(ValueError, match="scenes is"):
            client.localize(BLACK, scenes=scenes)

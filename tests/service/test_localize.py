import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import cv2
import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from splathloc.localization.results import Reason, Route
from splathloc.service.rpc.advice import ADVICE
from splathloc_client import (
    AsyncClient,
    Frame,
    InvalidRequest,
    RawImage,
    SceneNotFound,
    Status,
)
from splathloc_client.v1 import localizer_pb2 as pb
from tests.service.support import assert_at, encode, is_serving, pixels


def version(folder):
    return json.loads((folder / "manifest.json").read_text())["version"]


def test_response_holds_the_pose_and_how_it_was_found(client, room, room_map):
    photo = room.query_photos[3]
    result = client.localize(Frame(photo.path, id="frame 3", capture_time_ns=0), room.camera, scene="room")
    assert_at(result, photo)
    assert (result.id, result.capture_time_ns) == ("frame 3", 0)
    assert (result.scene, result.map_version, result.route) == ("room", version(room_map), "retrieval")
    assert result.camera.params == room.camera.params
    assert result.inliers > 50
    assert 0 < result.reprojection_error < 2
    assert (np.linalg.eigvalsh(result.covariance) > 0).all()
    assert {"queue", "decode", "encode", "render"} <= result.stage_seconds.keys()
    assert sum(result.stage_seconds.values()) <= result.total_seconds


def test_every_reason_and_route_has_a_name_on_the_wire():
    assert {f"REASON_{reason.name}" for reason in Reason} <= set(pb.Reason.keys())
    assert {f"ROUTE_{route.name}" for route in Route} <= set(pb.Route.keys())


def test_blank_and_foreign_images_get_a_reason_and_no_pose(client, room, other_room):
    black = client.localize(np.zeros((240, 320), np.uint8), room.camera, scene="room")
    foreign = client.localize(other_room.query_photos[0].path, room.camera, scene="room")
    assert black.reason == "no_texture"
    for result in (black, foreign):
        assert (result.status, result.world_from_camera, result.scene) == (Status.NOT_LOCALIZED, None, "room")


def test_good_prior_skips_retrieval_and_a_wrong_one_does_no_harm(client, room):
    photo, far = room.query_photos[3], room.mapping_photos[14]
    good, wrong = (
        client.localize(photo.path, room.camera, scene="room", prior=at.camera_from_world.inverse().matrix)
        for at in (photo, far)
    )
    assert_at(good, photo)
    assert_at(wrong, photo)
    assert good.route == "prior"
    assert "retrieve" not in good.stage_seconds


def test_focal_length_is_refined_on_request_or_without_a_camera(client, room):
    photo, pinhole = room.query_photos[3], room.camera.pinhole
    guess = f"SIMPLE_PINHOLE 320 240 {1.1 * pinhole.fx} {pinhole.cx} {pinhole.cy}"
    for camera in (guess, None):
        result = client.localize(photo.path, camera, scene="room", refine_focal=camera is not None)
        assert result.camera.params[0] == pytest.approx(pinhole.fx, rel=0.03)


def test_scene_is_found_when_none_is_named(client, room, other_room):
    for name, capture in (("room", room), ("other", other_room)):
        result = client.localize(capture.query_photos[5].path, capture.camera)
        assert result.scene == name
        assert_at(result, capture.query_photos[5])
    assert client.localize(np.zeros((240, 320), np.uint8), room.camera).scene == ""


def test_scenes_are_listed_with_version_and_bounds(client, room, room_map):
    other, listed = client.list_scenes()
    assert (other.name, listed.name, listed.version, listed.loaded) == (
        "other",
        "room",
        version(room_map),
        True,
    )
    recorded = json.loads((room_map / "manifest.json").read_text())["scene"]
    assert (listed.bounds.tolist(), listed.unit) == (recorded["bounds"], recorded["unit"])


def test_raw_4k_frame_fits_the_default_limits(client, room):
    photo, pinhole = room.query_photos[3], room.camera.pinhole
    wide = cv2.resize(pixels(photo)[30:210], (3840, 2160), interpolation=cv2.INTER_CUBIC)
    camera = f"PINHOLE 320 180 {pinhole.fx} {pinhole.fy} {pinhole.cx} {pinhole.cy - 30}"
    result = client.localize(wide, camera, scene="room")
    assert_at(result, photo)
    assert result.camera.width == 3840


def test_batch_answers_mixed_items_in_order_and_a_bad_one_fails_alone(client, room, other_room):
    here, there = room.query_photos, other_room.query_photos
    doubled = encode(cv2.resize(pixels(here[9]), (640, 480), interpolation=cv2.INTER_CUBIC))
    good = {
        0: (Frame(here[0].path), here[0]),
        1: (Frame(there[4].path, scene="other"), there[4]),
        3: (Frame(doubled), here[9]),
        5: (Frame(RawImage(pixels(here[12])[..., ::-1], 320, 240, "bgr")), here[12]),
        7: (Frame(here[20].path), here[20]),
    }
    bad = {
        2: (Frame(b"not an image"), InvalidRequest),
        4: (Frame(here[0].path, scene="attic"), SceneNotFound),
        6: (Frame(here[0].path, "PINHOLE 100 100 90 90 50 50"), InvalidRequest),
    }
    frames = [frame for _, (frame, _) in sorted((good | bad).items())]
    results = client.localize_batch(frames, room.camera, scene="room")
    for index, (_, photo) in good.items():
        assert_at(results[index], photo)
    for index, (_, kind) in bad.items():
        assert (results[index].status, type(results[index].error)) == (Status.FAILED, kind)
    assert client.localize_batch([]) == []


def test_batch_searches_for_the_scene_of_each_item(client, room, other_room):
    paths = [room.query_photos[2].path, other_room.query_photos[2].path] * 2
    assert [result.scene for result in client.localize_batch(paths, room.camera)] == ["room", "other"] * 2


def test_concurrent_queries_return_the_poses_of_serial_ones(client, room):
    def matrix(photo):
        return client.localize(photo.path, room.camera, scene="room").world_from_camera.matrix

    photos = room.query_photos[::3]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(matrix, photos)), list(map(matrix, photos)), atol=1e-3)


def test_asyncio_client_makes_all_four_calls(server, room):
    photos = room.query_photos[:3]

    async def frames():
        for photo in photos:
            yield photo.path

    async def main():
        async with AsyncClient(server.address, timeout=120) as client:
            with pytest.raises(SceneNotFound):
                await client.localize(photos[0].path, scene="attic")
            assert [scene.name for scene in await client.list_scenes()] == ["other", "room"]
            calls = [client.localize(photo.path, room.camera, scene="room") for photo in photos]
            return [
                await asyncio.gather(*calls),
                await client.localize_batch([photo.path for photo in photos], room.camera, scene="room"),
                [result async for result in client.stream(frames(), room.camera, scene="room")],
            ]

    for results in asyncio.run(main()):
        for result, photo in zip(results, photos, strict=True):
            assert_at(result, photo)


def test_health_and_reflection_know_the_service(server):
    assert is_serving(server, "splathloc.v1.Localizer")
    requests = [
        reflection_pb2.ServerReflectionRequest(list_services=""),
        reflection_pb2.ServerReflectionRequest(file_containing_symbol="splathloc.v1.Localizer"),
    ]
    with grpc.insecure_channel(server.address) as channel:
        listed, file = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter(requests))
    assert "splathloc.v1.Localizer" in [service.name for service in listed.list_services_response.service]
    assert b"LocalizeBatch" in file.file_descriptor_response.file_descriptor_proto[0]


def test_focal_sigma_reaches_the_solver_and_a_pose_has_its_confidence(client, room):
    photo, (fx, fy, cx, cy) = room.query_photos[5], room.camera.params
    short = f"PINHOLE 320 240 {0.9 * fx} {0.9 * fy} {cx} {cy}"
    (loose,) = client.localize_batch([photo.path], short, scene="room", focal_sigma=0.1)
    (exact,) = client.stream([photo.path], short, scene="room", focal_sigma=0)
    assert_at(loose, photo)
    assert loose.camera.params[0] == pytest.approx(fx, rel=0.01)
    assert 0.9 < loose.confidence <= 1
    assert (exact.reason, exact.confidence, exact.world_from_camera) == ("focal_mismatch", None, None)
    with pytest.raises(InvalidRequest, match="focal_sigma"):
        client.localize(photo.path, short, scene="room", focal_sigma=float("nan"))


def test_refusal_names_the_nearest_view_and_gives_advice_and_no_pose(client, room):
    tilted = client.localize(
        room.query_photos[5].path, room.camera, scene="room", gravity=(1, 1, 0), gravity_sigma_deg=1
    )
    assert (tilted.localized, tilted.world_from_camera, tilted.covariance) == (False, None, None)
    assert tilted.nearest_view in [photo.name for photo in room.mapping_photos]
    assert tilted.inliers > 20
    assert tilted.advice == ADVICE[Reason(tilted.reason)]
    assert ADVICE.keys() == set(Reason)

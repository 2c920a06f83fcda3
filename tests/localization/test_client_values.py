"""The library's values and the client's stand in for each other."""

import numpy as np
import pytest

import splathloc
import splathloc_client
from splathloc.scenes.store import read_manifest
from splathloc_client.frames import write_request


@pytest.fixture(scope="module")
def localizer(room_map, device):
    return splathloc.Localizer(room_map, device=str(device))


def arguments(package, room):
    first, second = room.query_photos[10], room.query_photos[13]
    camera = package.Camera.from_string(str(room.camera))
    own, other = (
        package.Pose.from_matrix(each.camera_from_world.inverse().matrix) for each in (first, second)
    )
    return {
        "image": first.path,
        "camera": camera,
        "prior": own,
        "near": package.Near(radius=1, position=own.position),
        "rig_from_camera": own,
        "other_views": [package.View(second.path, camera, other)],
        "odometry_from_camera": own,
    }


def test_the_library_takes_the_clients_values_and_answers_in_its_terms(localizer, room, room_map):
    own, theirs = (
        localizer.localize(**arguments(package, room)) for package in (splathloc, splathloc_client)
    )
    np.testing.assert_allclose(theirs.position, own.world_from_camera.matrix[:3, 3], atol=1e-4)
    refused, manifest = (
        localizer.localize(np.zeros((240, 320), np.uint8), room.camera),
        read_manifest(room_map),
    )
    assert (own.localized, own.reason) == (True, None)
    assert (refused.localized, refused.world_from_camera, refused.position) == (False, None, None)
    for result in (own, refused):
        assert (result.map_version, result.map_frame_id) == (manifest.version, manifest.scene.frame_id)


def test_the_client_takes_the_librarys_values(room):
    theirs, own = (
        write_request(splathloc_client.Frame(**arguments(package, room)), None, None, False)
        for package in (splathloc, splathloc_client)
    )
    assert (theirs.camera, theirs.other_views[0].camera) == (own.camera, own.camera)
    assert theirs.prior.orientation.w == pytest.approx(own.prior.orientation.w)
    assert theirs.other_views[0].rig_from_camera.position == own.other_views[0].rig_from_camera.position
    assert theirs.near == own.near


@pytest.mark.parametrize(
    ("wrong", "message"),
    [({"prior": np.eye(3)}, "prior: a pose matrix"), ({"image": 7}, "image is a int")],
)
def test_a_value_of_another_kind_is_named(localizer, room, wrong, message):
    with pytest.raises(splathloc.InputError, match=message):
        localizer.localize(**arguments(splathloc, room) | wrong)

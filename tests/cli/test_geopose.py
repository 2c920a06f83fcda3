"""From geotagged photos without poses to a pose on Earth, through every interface."""

import json
from dataclasses import asdict, astuple

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from splathloc.geometry.earth import geoid_height
from splathloc.service.process import running_server
from splathloc_client import Client
from tests.captures.geotags import geotag, gps_tags
from tests.cli.commands import run
from tests.geometry.globe import PLACES, geodetic, metres_apart

PLACE = PLACES["meridian"]


def test_geotagged_photos_give_a_map_that_answers_with_geoposes(tmp_path, room, device):
    for photo in room.mapping_photos[::2]:
        fix = geodetic(PLACE, photo.camera_from_world.inverse().translation)
        geotag(photo.path, tmp_path / "photos" / photo.name, gps_tags(*fix))
    folder, query, camera = tmp_path / "maps/room", room.query_photos[12], str(room.camera)
    options = "--camera", camera, "--device", device
    built = run("build", tmp_path / "photos", folder, "--preset", "fast", *options).stdout
    assert "12 fixes miss their photos by" in built
    assert "above sea level" in run("info", folder).stdout

    local = json.loads(run("localize", query.path, "--map", folder, "--json", *options).stdout)
    with running_server(folder.parent, "--device", str(device)) as server, Client(server.address) as client:
        served, (scene,) = (
            client.localize(query.path, camera, scene="room", timeout=120),
            client.list_scenes(),
        )
    truth = query.camera_from_world.inverse()
    answers = (
        (local["geopose"], local["geopose_accuracy"]),
        (asdict(served.geopose), asdict(served.geopose_accuracy)),
    )
    for geopose, accuracy in answers:
        lat, lon, h = (geopose["position"][key] for key in ("lat", "lon", "h"))
        position = lat, lon, h - geoid_height(lat, lon)
        turn = Rotation.from_quat([geopose["quaternion"][key] for key in "xyzw"])
        assert metres_apart(position, geodetic(PLACE, truth.translation)) < 0.01
        assert np.degrees((turn.inv() * Rotation.from_matrix(truth.rotation)).magnitude()) < 0.3
        assert 0.001 < accuracy["horizontal"] < 0.05
        assert accuracy["height_datum"] == "ellipsoid"
    first = room.mapping_photos[0].camera_from_world.inverse().translation
    middle = geodetic(PLACE, first + scene.bounds.mean(0))
    lat, lon, h = astuple(scene.position)
    assert metres_apart((lat, lon, h - geoid_height(lat, lon)), middle) == pytest.approx(0, abs=0.001)

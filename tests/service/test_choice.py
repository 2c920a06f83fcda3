"""Which scenes a request loads and searches."""

import shutil

import numpy as np
import pytest

from splathloc.errors import InputError
from splathloc.localization.query.near import Near as Position
from splathloc.scenes.store import read_manifest
from splathloc.service.maps.catalog import MAX_SCENES, Catalog, asked_for
from splathloc.service.process import running_server
from splathloc.service.rpc.auth import Access
from splathloc_client import Client, Frame, InvalidRequest, Near, SceneNotFound, Unavailable
from splathloc_client.v1 import localizer_pb2 as pb
from tests.geometry.globe import PLACES, geodetic
from tests.service.earth import link, publish_at
from tests.service.support import BLACK, assert_at, assert_transform, odometry

TOKEN, LIMITED = "opens-every-scene-0123", "opens-only-the-twin-0123"
HERE, THERE, NOWHERE = (Near(lat=lat, lon=8, radius=20) for lat in (47, 47.01, 48))


def changed(manifest, version, **facts):
    return manifest.model_copy(update={"version": version, "scene": manifest.scene.model_copy(update=facts)})


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_a_fix_picks_the_scenes_that_it_reaches_whatever_their_axes_and_unit(room_map, place):
    # A corridor 200 m long, along the world's z, which is north. Its unit is 2 m.
    earth = link(*place[:2], metres_per_unit=2, wxyz=(0.5**0.5, -(0.5**0.5), 0, 0))
    plain = read_manifest(room_map)
    corridor = changed(plain, "a", earth=earth, bounds=((-1, -1, 0), (1, 1, 100)), scale=1)
    catalog = Catalog({"corridor": corridor, "plain": plain})

    def fitting(east, north, radius):
        lat, lon, _ = geodetic(place, [east, north, 0])
        return catalog.fitting(Position(lat=lat, lon=lon, radius=radius))

    assert fitting(0, 195, 1) == fitting(-20, 100, 18) == ["corridor"]
    assert fitting(0, 215, 5) == fitting(20, 100, 12) == fitting(0, -15, 5) == []
    assert catalog.fitting(Position(lat=-place[0], lon=place[1] % 360 - 180, radius=1e5)) == []
    assert catalog.fitting(Position(position=(0, 0, 90), radius=1)) == ["corridor"]


def test_a_catalog_follows_a_map_that_has_moved(room_map):
    manifest, near = read_manifest(room_map), Position(lat=1, lon=2, radius=5)
    before = Catalog({"room": changed(manifest, "a", earth=link(3, 4))})
    after = Catalog({"room": changed(manifest, "b", earth=link(1, 2))}, before)
    assert (before.fitting(near), after.fitting(near), Catalog({}).fitting(near)) == ([], ["room"], [])


def test_a_position_that_fits_too_many_scenes_is_refused_unless_a_list_narrows_it(room_map):
    catalog = Catalog(dict.fromkeys("abc", read_manifest(room_map)))
    request = pb.LocalizeRequest(near=pb.Near(position=pb.Vector3(), radius=1))
    with pytest.raises(InputError, match="near fits 3 scenes, and a search covers 2"):
        asked_for(request, Access(), catalog, 2, "")
    request.scenes.extend("ca")
    assert asked_for(request, Access(), catalog, 2, "").scenes == ("a", "c")


@pytest.fixture(scope="module")
def earth_server(tmp_path_factory, room_map, other_room_map, flags):
    """It has the memory for no map, so it holds only the one that was last asked for."""
    folder = tmp_path_factory.mktemp("earth")
    publish_at(room_map, folder / "maps/room", HERE.lat, HERE.lon)
    publish_at(other_room_map, folder / "maps/upstairs", HERE.lat, HERE.lon)
    publish_at(room_map, folder / "maps/twin", THERE.lat, THERE.lon, shift=50)
    for name in ("plain", "broken"):
        shutil.copytree(room_map, folder / "maps" / name)
    next((folder / "maps/broken").glob("*.safetensors")).write_bytes(b"")
    (folder / "tokens").write_text(f"{TOKEN}\n{LIMITED} twin\n")
    settings = {"SPLATHLOC_MEMORY_BUDGET_MB": "0.01", "SPLATHLOC_TOKEN_FILE": str(folder / "tokens")}
    with running_server(folder / "maps", *flags, env=settings) as running:
        yield running
        assert not running.events("fault")


@pytest.fixture
def client(earth_server):
    with Client(earth_server.address, token=TOKEN, timeout=120, retries=0) as connected:
        yield connected


def test_gps_loads_only_the_scenes_that_it_fits(earth_server, client, room):
    photo, before = room.query_photos[3], len(earth_server.events("map_loaded"))
    assert client.localize(photo.path, room.camera, near=NOWHERE).reason == "outside_radius"
    assert client.localize(photo.path, room.camera, near=THERE).scene == "twin"
    assert {event["scene"] for event in earth_server.events("map_loaded")[before:]} <= {"twin"}
    frames = [Frame(photo.path, near=near) for near in (HERE, NOWHERE, THERE)]
    here, nowhere, there = client.localize_batch(frames, room.camera)
    assert (here.scene, nowhere.reason, there.scene) == ("room", "outside_radius", "twin")
    assert_at(here, photo)


def test_a_list_is_searched_and_twins_in_it_are_ambiguous(client, room):
    def search(*scenes, near=None):
        result = client.localize(room.query_photos[3].path, room.camera, scenes=scenes, near=near)
        return result.scene or result.reason

    assert (search("upstairs", "room"), search("room", "twin")) == ("room", "ambiguous")
    assert search("room", "twin", near=THERE) == "twin"
    with pytest.raises(SceneNotFound, match="attic"):
        search("room", "attic")
    with pytest.raises(InvalidRequest, match=f"scenes has 33 names, more than the limit of {MAX_SCENES}"):
        search(*["room"] * 33)


def test_a_scene_that_cannot_be_loaded_spoils_only_a_search_that_finds_nothing(client, room):
    photo = room.query_photos[3]
    assert_at(client.localize(photo.path, room.camera, scenes=["broken", "room"]), photo)
    with pytest.raises(Unavailable, match="broken"):
        client.localize(BLACK, room.camera, scenes=["broken", "room"])


def test_neither_a_position_nor_a_list_leads_out_of_a_tokens_scope(earth_server, room):
    path = room.query_photos[3].path
    with Client(earth_server.address, token=LIMITED, timeout=120) as limited:
        assert limited.localize(path, room.camera, near=HERE).reason == "outside_radius"
        with pytest.raises(SceneNotFound, match="room"):
            limited.localize(path, room.camera, scenes=["twin", "room"])


def test_a_stray_fix_does_not_end_a_track(client, room):
    shots = zip(room.query_photos[3:6], (HERE, NOWHERE, HERE), strict=True)
    frames = [Frame(photo.path, near=near, odometry_from_camera=odometry(photo)) for photo, near in shots]
    _, stray, after = client.stream(frames, room.camera)
    assert (stray.reason, stray.scene, after.route) == ("outside_radius", "room", "prior")
    assert_transform(stray)


def test_gravity_is_only_a_hint_without_its_sigma(client, room):
    photo, ups = room.query_photos[3], {scene.name: scene.up for scene in client.list_scenes()}
    np.testing.assert_allclose(ups["room"], [0, 0, 1])
    tilted = photo.camera_from_world.rotation @ [0.3, 0, -1]
    frames = [Frame(photo.path, gravity=tilted, gravity_sigma_deg=sigma) for sigma in (None, 1)]
    hinted, measured = client.localize_batch(frames, room.camera, scene="room")
    assert_at(hinted, photo)
    assert measured.reason == "gravity_mismatch"

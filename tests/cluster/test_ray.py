"""Serving on Ray, in order: the first test needs replicas that are still empty."""

import shutil
import time
from collections import defaultdict
from contextlib import closing
from itertools import repeat

import numpy as np
import pytest

from splathloc.geometry.pose import Pose
from splathloc.scenes.anchors import Anchor, change_anchors
from splathloc.scenes.store import read_manifest
from splathloc_client import (
    Client,
    Frame,
    InvalidRequest,
    Near,
    SceneNotFound,
    ServiceError,
    Status,
    Unauthenticated,
    Unavailable,
    View,
)
from tests.service.earth import publish_at
from tests.service.support import BLACK, assert_at, assert_transform, eventually, is_serving, odometry

pytestmark = [pytest.mark.cluster, pytest.mark.filterwarnings("ignore:Using extra keyword arguments")]


def holders(cluster):
    """For each scene, the processes that have loaded it."""
    pids = defaultdict(set)
    for event in cluster.events("map_loaded"):
        pids[event["scene"]].add(event["pid"])
    return pids


def assert_same(results, expected):
    for result, wanted in zip(results, expected, strict=True):
        assert result.localized
        assert (result.scene, result.map_version) == (wanted.scene, wanted.map_version)
        assert result.map_frame_id == wanted.map_frame_id != ""
        assert (result.route, result.inliers) == (wanted.route, wanted.inliers)
        assert result.world_from_camera.matrix == pytest.approx(wanted.world_from_camera.matrix, abs=1e-6)


def test_scenes_are_loaded_only_where_they_are_routed(cluster, client, room, other_room):
    assert [scene.name for scene in client.list_scenes()] == ["annex", "other", "room"]
    eventually(lambda: is_serving(cluster))
    assert len(holders(cluster)) == 1, "health needs one map as its proof, and no more"
    time.sleep(1)  # for Ray to tell its router who holds the scene
    places = {"room": room, "other": other_room, "annex": other_room}
    for scene, place in places.items():
        photo = place.query_photos[2]
        assert_at(client.localize(photo.path, place.camera, scene=scene), photo)
        time.sleep(1)
    for scene, place in places.items():
        for photo in place.query_photos[3:7]:
            assert_at(client.localize(photo.path, place.camera, scene=scene), photo)
    assert {scene: len(pids) for scene, pids in holders(cluster).items()} == dict.fromkeys(places, 1)
    assert len(set.union(*holders(cluster).values())) == 2


def test_every_rpc_gives_the_poses_of_the_single_server(client, single, room, other_room):
    paths = [photo.path for photo in room.query_photos[:4]]
    mixed = [Frame(paths[0], scene="room"), Frame(other_room.query_photos[2].path, scene="other")]
    mixed += [Frame(paths[1], scene="room")]

    def ask(server):
        return [
            server.localize(paths[0], room.camera, scene="room"),
            *server.localize_batch(mixed, room.camera),
            *server.stream(paths, room.camera, scene="room"),
        ]

    results = ask(client)
    assert_same(results, ask(single))
    assert [result.route for result in results[-3:]] == ["prior"] * 3


def test_request_with_no_scene_finds_it_and_a_stream_then_tracks(client, room):
    photos = room.query_photos[:3]
    results = list(client.stream([photo.path for photo in photos], room.camera))
    for result, photo in zip(results, photos, strict=True):
        assert_at(result, photo)
    assert [(result.scene, result.route) for result in results[1:]] == [("room", "prior")] * 2
    blank = client.localize(np.zeros((240, 320), np.uint8), room.camera)
    assert (blank.status, blank.scene) == (Status.NOT_LOCALIZED, "")


def test_rigs_and_odometry_give_the_transforms_of_the_single_server(client, single, room):
    first, second, third = room.query_photos[2:11:3]
    rig = {
        "rig_from_camera": odometry(third),
        "other_views": [View(first.path, room.camera, odometry(first))],
    }
    frames = [
        Frame(first.path, odometry_from_camera=odometry(first)),
        Frame(BLACK, odometry_from_camera=odometry(second)),
        Frame(BLACK, odometry_from_camera=odometry(third), **rig),
    ]
    ours, theirs = (
        list(each.stream(frames, room.camera, scenes=["other", "room"])) for each in (client, single)
    )
    assert [result.reason or result.route for result in ours] == ["retrieval", "no_texture", "prior"]
    for result, wanted in zip(ours, theirs, strict=True):
        assert_transform(result)
        found = result.world_from_odometry.pose.matrix
        assert found == pytest.approx(wanted.world_from_odometry.pose.matrix, abs=1e-6)


def test_bad_requests_get_the_errors_of_the_single_server(client, single, room):
    photo = room.query_photos[0]
    cases = [(InvalidRequest, b"no image", "room")]
    cases += [(SceneNotFound, photo.path, scene) for scene in ("attic", "../maps/room", "room/")]
    for kind, image, scene in cases:
        messages = set()
        for server in (client, single):
            with pytest.raises(kind) as caught:
                server.localize(image, room.camera, scene=scene)
            messages.add(str(caught.value))
        assert len(messages) == 1
    for send in (client.localize_batch, client.stream):
        bad, good = send([b"no image", photo.path], room.camera, scene="room")
        assert isinstance(bad.error, InvalidRequest)
        assert_at(good, photo)


def test_anchors_are_listed_and_no_call_writes(cluster, client, maps):
    frame_id = read_manifest(maps / "other").scene.frame_id
    change_anchors(maps / "other", lambda old: old.with_set([Anchor.at(Pose.identity(), frame_id, "door")]))
    assert [anchor.name for anchor in client.list_anchors("other")] == ["door"]
    with Client(cluster.address, token=cluster.room_token) as limited, pytest.raises(SceneNotFound):
        limited.list_anchors("other")
    for call in (
        lambda: client.push(maps / "room"),
        lambda: client.pull("room", maps / ".copy"),
        lambda: client.rollback("room"),
        lambda: client.delete("room"),
        lambda: client.set_anchors("room", [], frame_id=frame_id),
    ):
        with pytest.raises(ServiceError, match="gateway only lists anchors"):
            call()


def test_tokens_guard_every_rpc(cluster, room, other_room):
    path = other_room.query_photos[2].path
    with Client(cluster.address, token="not-one-of-the-tokens") as stranger:
        for call in (
            stranger.list_scenes,
            lambda: stranger.localize(path),
            lambda: stranger.localize_batch([path]),
            lambda: list(stranger.stream([path])),
        ):
            with pytest.raises(Unauthenticated):
                call()
    with Client(cluster.address, token=cluster.room_token, timeout=120) as limited:
        assert [scene.name for scene in limited.list_scenes()] == ["room"]
        with pytest.raises(SceneNotFound):
            limited.localize(path, room.camera, scene="other")
        assert limited.localize(path, room.camera).scene != "other"
        cluster.token_file.write_text(f"{cluster.token}\n")
        eventually(lambda: len(cluster.events("token")) == 3)
        with pytest.raises(Unauthenticated):
            limited.list_scenes()
    assert is_serving(cluster)


def test_stream_that_outruns_the_replicas_drops_frames_but_not_the_last(client, room):
    photos = room.query_photos[:12]
    results = list(client.stream([p.path for p in photos], room.camera, scene="room", latest_only=True))
    assert Status.DROPPED in {result.status for result in results}
    assert len(results) == len(photos)
    assert_at(results[-1], photos[-1])


def test_metrics_come_out_of_rays_exporter(cluster, client, room):
    client.localize(room.query_photos[0].path, room.camera, scene="room")
    eventually(lambda: cluster.samples("requests_total", method="Localize", outcome="localized"))
    eventually(lambda: cluster.samples("map_info", scene="room"))
    eventually(lambda: cluster.samples("request_seconds_bucket", le="+Inf"))
    eventually(lambda: cluster.samples("ready") == [1, 1, 1])


def test_stream_that_its_client_abandons_is_closed(cluster, client, room):
    with closing(client.stream(repeat(room.query_photos[0].path, 100), room.camera, scene="room")) as stream:
        next(stream)
        eventually(lambda: sum(cluster.samples("open_streams")) == 1)
    eventually(lambda: set(cluster.samples("open_streams")) == {0})


def test_new_map_is_served_and_evicts_the_least_recently_used(cluster, client, maps, room, room_map):
    photo, names = room.query_photos[0], [f"new-{number}" for number in range(4)]
    for name in names:  # seven scenes, and room for six
        shutil.copytree(room_map, maps / name)
        result = client.localize(photo.path, room.camera, scene=name)
        assert (result.scene, result.map_version) == (name, read_manifest(room_map).version)
    eventually(lambda: cluster.events("map_unloaded"))
    held = len(cluster.events("map_loaded")) - len(cluster.events("map_unloaded"))
    assert held <= 6
    eventually(
        lambda: cluster.samples("map_info", scene=names[-1]) and sum(cluster.samples("map_info")) == held
    )
    with pytest.raises(InvalidRequest, match="Name the scene"):
        client.localize(photo.path, room.camera)


def test_gps_picks_among_more_scenes_than_a_search_covers_and_twins_are_ambiguous(
    cluster, client, maps, room, room_map
):
    for name, lat, shift in (("north", 48, 0), ("south", -33, 50)):
        publish_at(room_map, maps / name, lat, 8, shift)
    eventually(lambda: {"north", "south"} <= {scene.name for scene in client.list_scenes()})

    def search(**hint):
        result = client.localize(room.query_photos[3].path, room.camera, **hint)
        return result.scene or result.reason

    assert search(near=Near(lat=-33, lon=8, radius=20)) == "south"
    assert search(near=Near(lat=0, lon=8, radius=20)) == "outside_radius"
    assert "north" not in holders(cluster)
    assert search(scenes=["north", "south"]) == "ambiguous"


def test_cluster_whose_maps_all_failed_is_not_healthy_until_one_is_mended(cluster, maps, room, room_map):
    aside = maps.rename(maps.with_name("aside"))
    try:
        shutil.copytree(room_map, maps / ".incoming")
        (maps / ".incoming" / read_manifest(room_map).tensors.name).write_bytes(b"")
        (maps / ".incoming").rename(maps / "only")
        with Client(cluster.address, token=cluster.token, retries=0) as client:

            def is_refused_and_unhealthy():  # which waits for the replicas to let their old maps go
                with pytest.raises(Unavailable):
                    client.localize(b"", scene="only")
                return not is_serving(cluster)

            eventually(is_refused_and_unhealthy)
        eventually(lambda: sorted(cluster.samples("ready")) == [0, 1, 1])
    finally:
        shutil.rmtree(maps)
        aside.rename(maps)
    eventually(lambda: is_serving(cluster))

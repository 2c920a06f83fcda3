import shutil
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from splathloc import Localizer, Near, Stream
from splathloc.captures.images.photos import Photo
from splathloc.errors import MapError
from splathloc.geometry.pose import from_step
from splathloc.localization.pipeline import Pipeline, localize_anywhere
from splathloc.localization.propose import rivals
from splathloc.localization.query import view
from splathloc.localization.query.request import Deadline, Query, RigView, Tracking
from splathloc.localization.results import Reason, Route
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.open_blocks import BlockBudget
from splathloc.scenes.site_map import StoredBlock
from splathloc.scenes.store import load_map, open_map, publish_map
from tests.localization.rooms import MISSES_THE_TABLE, POSES, SEES_THE_TABLE, assert_near, shot
from tests.sites import OTHER, TWIN, shifted

IN_OTHER = shifted(POSES[1], OTHER)


@pytest.fixture(scope="module")
def site(site_map, device):
    return Pipeline(open_map(site_map), device=device)


@pytest.fixture(scope="module")
def of_other(other_room):
    return shot(other_room.scenery, POSES[1], other_room.camera)


def spy(monkeypatch, owner, name):
    calls = Mock(side_effect=getattr(owner, name))
    monkeypatch.setattr(owner, name, lambda *arguments: calls(*arguments))
    return calls


def test_a_query_opens_only_its_block_and_is_encoded_once(site_map, of_other, monkeypatch, device):
    loads, encodings = spy(monkeypatch, StoredBlock, "load"), spy(monkeypatch, view, "encode_together")
    assert_near(Pipeline(open_map(site_map), device=device).localize(of_other), IN_OTHER)
    assert (loads.call_count, encodings.call_count) == (1, 1)


def test_a_prior_goes_straight_to_its_block(site, of_other, monkeypatch):
    monkeypatch.setattr(view, "encode_together", pytest.fail)
    prior = IN_OTHER.inverse() @ from_step([0.02, 0, 0, 0, 0.01, 0])
    result = site.localize(replace(of_other, prior=prior, tracking=Tracking.FOLLOW))
    assert_near(result, IN_OTHER)
    assert result.route is Route.PRIOR


@pytest.mark.parametrize(
    "prior", [POSES[1].inverse(), from_step([1e300, 0, 0, 0, 0, 0])], ids=["block", "nowhere"]
)
def test_a_wrong_prior_costs_only_time(site, of_other, prior):
    assert_near(site.localize(replace(of_other, prior=prior)), IN_OTHER)


def test_a_track_crosses_the_seam_between_two_blocks(site_map, room, monkeypatch, device):
    localizer, stream = Localizer(site_map, device=str(device)), Stream()
    loads, photos = spy(monkeypatch, StoredBlock, "load"), room.query_photos
    for index, photo in enumerate(photos):
        near = Near(position=(0, 0, 1), radius=2.5) if index == 0 else None
        result = localizer.localize(photo.path, photo.camera, stream=stream, near=near)
        assert_near(result, photo.camera_from_world, 0.03, 0.6)
        assert result.route is (Route.PRIOR if index else Route.RETRIEVAL)
    assert sum(call.args[0].record.views[0].startswith("frame") for call in loads.call_args_list) == 2


@pytest.mark.parametrize("in_twin", [False, True])
def test_what_differs_tells_rooms_in_two_blocks_apart_whatever_the_prior(site, room, twin, in_twin):
    query, poses = (
        shot(twin if in_twin else room.scenery, SEES_THE_TABLE, room.camera),
        [SEES_THE_TABLE, shifted(SEES_THE_TABLE, TWIN)],
    )
    assert_near(site.localize(query), poses[in_twin])
    for tracking in (None, Tracking.FOLLOW):
        assert_near(
            site.localize(replace(query, prior=poses[not in_twin].inverse(), tracking=tracking)),
            poses[in_twin],
        )


def test_a_view_that_two_blocks_share_is_ambiguous_unless_a_track_or_a_position_tells(site, room):
    query, in_twin = shot(room.scenery, MISSES_THE_TABLE, room.camera), shifted(MISSES_THE_TABLE, TWIN)
    for prior in (None, MISSES_THE_TABLE.inverse(), in_twin.inverse()):
        assert site.localize(replace(query, prior=prior)).reason is Reason.AMBIGUOUS
    assert site.localize(replace(query, camera=None)).reason is Reason.AMBIGUOUS
    for pose in (MISSES_THE_TABLE, in_twin):
        assert_near(site.localize(replace(query, prior=pose.inverse(), tracking=Tracking.FOLLOW)), pose)
        near = Near(position=tuple(pose.inverse().translation), radius=1.5)
        assert_near(site.localize(replace(query, near=near)), pose)


@pytest.mark.parametrize("roll", [np.pi / 2, np.pi])
def test_a_rolled_camera_is_followed_and_meets_its_look_alikes(site, room, roll):
    pose = from_step([0, 0, 0, 0, 0, roll]) @ MISSES_THE_TABLE
    query = shot(room.scenery, pose, room.camera)
    assert site.localize(query).reason is Reason.AMBIGUOUS
    result = site.localize(replace(query, prior=pose.inverse(), tracking=Tracking.FOLLOW))
    assert_near(result, pose)
    assert result.route is Route.PRIOR


@pytest.mark.parametrize(("unlike", "tried"), [(2, 8), (3, 3)])
def test_look_alikes_are_all_tried_unless_the_first_few_fall_short(site, room, monkeypatch, unlike, tried):
    look_alikes, other = site.layout.look_alikes, shifted(SEES_THE_TABLE, OTHER).inverse()
    monkeypatch.setattr(
        site.layout,
        "look_alikes",
        lambda *given: [*[other] * unlike, next(look_alikes(*given)), *[other] * 5],
    )
    probes = spy(monkeypatch, rivals, "at")
    site.localize(shot(room.scenery, MISSES_THE_TABLE, room.camera))
    assert probes.call_count == tried


def test_a_rig_and_an_image_on_its_side_find_their_block(site, other_room, of_other):
    beside = shot(other_room.scenery, POSES[3], other_room.camera)
    view = RigView(beside.photo, beside.camera, POSES[1] @ POSES[3].inverse())
    assert_near(site.localize(replace(of_other, other_views=(view,))), IN_OTHER)
    rolled = from_step([0, 0, 0, 0, 0, np.pi]) @ POSES[1]
    assert_near(site.localize(shot(other_room.scenery, rolled, other_room.camera)), shifted(rolled, OTHER))


def test_each_refusal_has_its_reason(site, of_other):
    blank = Query(Photo.from_array(np.zeros((240, 320), np.uint8)), of_other.camera)
    assert site.localize(blank).reason is Reason.NO_TEXTURE
    assert (
        site.localize(replace(of_other, near=Near(position=(99, 0, 0), radius=1))).reason
        is Reason.OUTSIDE_RADIUS
    )
    assert site.localize(of_other, Deadline(0)).reason is Reason.OUT_OF_TIME


def test_a_site_is_searched_among_other_maps(site, pipeline, of_other):
    name, result = localize_anywhere({"room": pipeline, "site": site}, of_other)
    assert name == "site"
    assert_near(result, IN_OTHER)


def test_among_many_maps_a_site_is_compared_however_unlike_its_descriptors_are(
    site_map, pipeline, other_room_map, room, device
):
    scene = open_map(site_map)
    scene.views.descriptors.mul_(0.5)
    many = dict.fromkeys("abcdefghijklm", Pipeline(open_map(other_room_map), device=device))
    pipelines = many | {"room": pipeline, "site": Pipeline(scene, device=device)}
    _, result = localize_anywhere(pipelines, shot(room.scenery, MISSES_THE_TABLE, room.camera))
    assert result.reason is Reason.AMBIGUOUS


def test_blocks_that_were_used_last_stay_within_a_budget_that_maps_share(site_map, monkeypatch, device):
    sizes = [block.load().nbytes for block in open_map(site_map).blocks]
    budget, loads = BlockBudget(sizes[0] + max(sizes[1:]) + 1), spy(monkeypatch, StoredBlock, "load")
    first, second = (Pipeline(open_map(site_map), device=device, budget=budget).blocks for _ in range(2))
    for blocks, number in ((first, 0), (first, 1), (first, 0), (second, 2), (first, 0)):
        blocks[number]
    assert (loads.call_count, first.nbytes, second.nbytes) == (3, sizes[0], sizes[2])


def test_blocks_can_still_be_opened_after_the_map_has_been_replaced(
    site_map, room_map, of_other, tmp_path, device
):
    folder = shutil.copytree(site_map, tmp_path / "map")
    site = Pipeline(open_map(folder), device=device)
    publish_map(load_map(room_map), folder)
    shutil.rmtree(folder / ".previous")
    assert len(list(folder.glob("scene-*"))) == 1
    assert_near(site.localize(of_other), IN_OTHER)


def test_a_damaged_block_is_named_and_gives_no_pose(site_map, of_other, tmp_path, device):
    site = open_map(shutil.copytree(site_map, tmp_path / "map"))
    with site.blocks[2].file.path.open("r+b") as file:
        file.seek(100_000)
        file.write(b"damage")
    with pytest.raises(MapError, match=f"{site.blocks[2].record.tensors.name} is damaged"):
        Pipeline(site, LocalizationSettings(), device=device).localize(of_other)

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks.hard_queries import HARD, Shot, occluded, write_queries
from splathloc import Camera, InputError, Localizer, Reason
from splathloc.captures.images.photos import Photo, read_photo
from splathloc.captures.read import read_capture
from splathloc.geometry.pose import from_step
from splathloc.localization.pipeline import Pipeline, localize_anywhere
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.query.stopwatch import OutOfTime
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine import patch_alignment, refiner
from splathloc.localization.results import NotLocalized, Route, Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.map_search import MapSearch
from splathloc.localization.tracking.track import Track
from splathloc.networks.lightglue import LightGlueMatcher
from splathloc.scenes.manifest import PoseMisfit
from splathloc.scenes.scene_map import Views
from splathloc.scenes.store import load_map
from tests.localization.checks import assert_at, leader_of, query_of, upright_view


def test_every_unseen_frame_is_localized(pipeline, room):
    for photo in room.query_photos:
        assert_at(pipeline.localize(query_of(photo)), photo)


def test_a_refusal_names_the_view_that_matched_best(pipeline, room, other_room):
    result = pipeline.localize(query_of(other_room.query_photos[3]))
    assert result.nearest_view in [photo.name for photo in room.mapping_photos]
    assert 0 < result.inliers < pipeline.localize(query_of(room.query_photos[3])).inliers


def test_the_library_takes_a_path_bytes_or_an_array(room_map, room):
    localizer, photo = Localizer(room_map), room.query_photos[3]
    for image in (str(photo.path), photo.path.read_bytes(), read_photo(photo.path).pixels[..., 1]):
        assert_at(localizer.localize(image, str(photo.camera)), photo)


def test_a_misspelt_setting_is_an_error(room_map):
    with pytest.raises(InputError, match="round: no such setting"):
        Localizer(room_map, settings={"round": 2})


@pytest.mark.parametrize(
    ("settings", "metres"),
    [
        ({"preset": "default"}, 0.01),
        ({"landmarks": False}, 0.01),
        ({"landmarks": False, "coarse_features": "image"}, 0.01),
        ({"preset": "paper", "virtual_views": 10}, 0.01),
        ({"preset": "paper", "environment": "outdoor", "virtual_views": 10}, 0.01),
        ({"fine": "xfeat"}, 0.06),
        ({"matching": "lightglue"}, 0.06),
    ],
    ids=str,
)
def test_each_way_of_matching_finds_the_pose(pipeline_with, room, settings, metres):
    photo = room.query_photos[5]
    assert_at(pipeline_with(**settings).localize(query_of(photo)), photo, metres, 20 * metres)


@pytest.mark.parametrize("sampling", ["random", "normal", "uniform"])
def test_a_weak_retrieval_moves_on_to_a_better_virtual_view(room_map, room, device, sampling):
    scene, photo = load_map(room_map), room.query_photos[10]
    aside = from_step([0, 0, 0, 0, 0.6, 0]) @ scene.info.frame.camera_from_map(
        photo.camera_from_world.inverse()
    )
    only_view = Views(
        ("aside",), aside.matrix[None, :3], scene.views.depths[:1], *[scene.views.descriptors[:1]] * 2
    )
    settings = LocalizationSettings(
        preset="paper", strong_inliers=400, sampling=sampling, perturbation_degrees=35, virtual_views=60
    )
    result = Pipeline(replace(scene, views=only_view, landmarks=None), settings, device=device).localize(
        query_of(photo)
    )
    assert_at(result, photo)
    assert result.route is Route.VIRTUAL_VIEWS


@pytest.mark.parametrize("kind", HARD)
def test_hard_queries_are_localized_or_refused_but_never_wrong(pipeline, room, tmp_path, kind):
    write_queries(room.query_photos[2::6], kind, tmp_path)
    found = 0
    for photo in read_capture(tmp_path).photos:
        if not isinstance(result := pipeline.localize(query_of(photo)), NotLocalized):
            assert_at(result, photo, 0.1, 2)
            found += 1
    assert found >= 2


def test_photos_of_another_room_and_mirror_images_get_no_pose(pipeline, room, other_room):
    mirrored = [read_photo(photo.path).pixels[:, ::-1] for photo in room.query_photos[::4]]
    foreign = [read_photo(photo.path).pixels for photo in other_room.query_photos[1::4]]
    for pixels in mirrored + foreign:
        assert isinstance(pipeline.localize(Query(Photo.from_array(pixels), room.camera)), NotLocalized)


def test_a_photo_with_no_likeness_is_refused_before_the_costly_steps(pipeline, other_room, monkeypatch):
    monkeypatch.setattr(LightGlueMatcher, "pairs", lambda *_: pytest.fail("LightGlue ran"))
    photo = other_room.query_photos[0]
    noise = np.random.default_rng(0).integers(0, 256, (60, 80, 3), np.uint8).repeat(4, 0).repeat(4, 1)
    result = pipeline.localize(Query(Photo.from_array(noise), photo.camera))
    assert result.reason is Reason.NO_SIMILAR_VIEW
    assert Stage.VIRTUAL_VIEWS not in result.seconds


@pytest.fixture
def symmetric(pipeline, device):
    """The room's map, which now says that its keyframes fit it mirrored too."""
    landmarks = pipeline.scene.landmarks
    landmarks = replace(landmarks, mirror_inliers=np.full_like(landmarks.mirror_inliers, 1000))
    return Pipeline(replace(pipeline.scene, landmarks=landmarks), device=device)


def test_a_pose_is_refused_if_the_mirror_image_fits_better(symmetric, room, monkeypatch):
    """No room is symmetric enough, so a clean photo plays the mirror image of a partly hidden one."""
    photo = room.query_photos[5]
    shot = Shot(read_photo(photo.path).pixels, photo.camera, photo.camera_from_world)
    query = Query(Photo.from_array(occluded(shot, np.random.default_rng(0)).pixels), photo.camera)
    assert_at(symmetric.localize(query), photo, 0.03, 0.6)
    clean = upright_view(symmetric, query_of(photo))
    monkeypatch.setattr(QueryView, "mirrored", lambda *_: clean)
    assert symmetric.localize(query).reason is Reason.RENDER_DISAGREES


def test_at_a_symmetric_place_no_round_goes_without_keypoints(pipeline, symmetric, room, monkeypatch):
    align, with_keypoints = refiner.align, []
    monkeypatch.setattr(
        refiner,
        "align",
        lambda *given, **options: with_keypoints.append(bool(given[-1])) or align(*given, **options),
    )
    for each, expected in ((pipeline, {False}), (symmetric, {True})):
        with_keypoints.clear()
        assert_at(each.localize(query_of(room.query_photos[5])), room.query_photos[5])
        assert set(with_keypoints) == expected


def test_a_pose_found_upside_down_is_held_to_the_upright_mirror_image_too(pipeline, room, monkeypatch):
    photo = room.query_photos[5]
    shot = Shot(read_photo(photo.path).pixels, photo.camera, photo.camera_from_world)
    hidden = occluded(shot, np.random.default_rng(0)).pixels
    query = Query(Photo.from_array(np.ascontiguousarray(hidden[::-1, ::-1])), photo.camera)
    assert not isinstance(pipeline.localize(query), NotLocalized)
    clean, mirrored = upright_view(pipeline, query_of(photo)), QueryView.mirrored
    monkeypatch.setattr(QueryView, "mirrored", lambda view: mirrored(view) if view.plan.roll else clean)
    assert pipeline.localize(query).reason is Reason.RENDER_DISAGREES


@pytest.mark.parametrize(("pixels", "level"), [(0.1, 0), (1.0, 1)])
def test_poses_that_misfit_halve_the_render(pipeline, room, device, monkeypatch, pixels, level):
    monkeypatch.setattr(patch_alignment, "_MIN_LEVEL_SIDE", 30)  # or so small an image has too few levels
    monkeypatch.setattr(refiner, "_SHARP", 0)  # the room's true poses give a fit that would earn full size
    info = pipeline.scene.info
    misfit = PoseMisfit(orbit=0, forward=0, aim=pixels / info.focal, roll=0)
    scene = replace(pipeline.scene, info=info.model_copy(update={"pose_misfit": misfit}))
    own = Pipeline(scene, device=device)
    assert leader_of(own, query_of(room.query_photos[5])).estimate.level == level


@pytest.mark.parametrize(
    ("pixels", "reason"),
    [
        (np.zeros((240, 320), np.uint8), Reason.NO_TEXTURE),
        (np.full((240, 320), 255, np.uint8), Reason.NO_TEXTURE),
        (np.random.default_rng(0).integers(0, 256, (240, 320), np.uint8), Reason.NO_SIMILAR_VIEW),
        (np.random.default_rng(0).integers(0, 256, (3, 4), np.uint8), Reason.NO_TEXTURE),
    ],
    ids=["black", "white", "noise", "tiny"],
)
def test_an_image_of_nothing_gets_a_reason(pipeline, room, pixels, reason):
    assert pipeline.localize(Query(Photo.from_array(pixels), room.camera)).reason is reason


@pytest.mark.parametrize(
    "text",
    [
        "PINHOLE 320 240 7 7 160 120",
        "PINHOLE 320 240 38000 38000 160 120",
        "PINHOLE 320 240 100 390 -900 1000",
        "OPENCV 320 240 250 250 160 120 1e5 -1e5 30 30",
        "OPENCV_FISHEYE 320 240 40 40 160 120 -5 5 -5 5",
        "EUCM 320 240 250 250 160 120 2 -3",
    ],
)
def test_a_strange_camera_gets_no_pose_and_no_crash(pipeline_with, room, text):
    query = Query(read_photo(room.query_photos[0].path), Camera.from_string(text))
    assert isinstance(pipeline_with(keypoints=64).localize(query), NotLocalized)


def test_a_stream_is_tracked_without_the_encoder_and_survives_a_jump(pipeline, room):
    photos, track, routes = (
        room.query_photos[:5] + room.query_photos[-4:],
        Track(pipeline.scene.info.scale),
        [],
    )
    for photo in photos:
        result = pipeline.localize(track.predicted(query_of(photo)))
        assert_at(result, photo)
        assert (Stage.ENCODE in result.seconds) == (result.route is not Route.PRIOR)
        track.update(query_of(photo), result)
        routes.append(result.route)
    assert routes[0] is routes[5] is Route.RETRIEVAL
    assert routes[2:5] == [Route.PRIOR] * 3
    assert routes[-1] is Route.PRIOR


@pytest.mark.parametrize("step", [[0, 0, 0, 0, 3, 0], [0.5, 0, 0, 0, 0, 0], [1e30, 0, 0, 0, 0, 0]])
def test_a_wrong_prior_costs_no_accuracy(pipeline, room, step):
    photo = room.query_photos[8]
    assert_at(
        pipeline.localize(query_of(photo, prior=photo.camera_from_world.inverse() @ from_step(step))), photo
    )


def test_the_covariance_is_in_the_worlds_axes_and_grows_as_the_view_narrows(pipeline, room):
    photo = room.query_photos[5]
    upright, pixels = pipeline.localize(query_of(photo)), read_photo(photo.path).pixels
    turned = pipeline.localize(Query(Photo.from_array(cv2.rotate(pixels, cv2.ROTATE_180)), photo.camera))
    np.testing.assert_allclose(turned.covariance.diagonal(), upright.covariance.diagonal(), rtol=0.2)
    assert np.linalg.eigvalsh(upright.covariance).min() > 0
    lens = photo.camera.pinhole
    crop = Camera("PINHOLE", 192, 144, (lens.fx, lens.fy, lens.cx - 64, lens.cy - 48))
    narrow = pipeline.localize(Query(Photo.from_array(pixels[48:192, 64:256]), crop))
    assert np.trace(narrow.covariance) > 2 * np.trace(upright.covariance)


def test_an_expired_deadline_does_no_work(pipeline, room):
    assert pipeline.localize(query_of(room.query_photos[0]), Deadline(0)) == NotLocalized(
        Reason.OUT_OF_TIME, {}
    )


def test_at_the_deadline_a_pose_that_already_passed_is_returned(pipeline, room, monkeypatch):
    deadline, photo, rounds = Deadline(), room.query_photos[5], []

    def unsettled_and_out_of_time(*_):
        rounds.append(deadline.cancel())
        return np.inf, np.inf

    monkeypatch.setattr("splathloc.localization.refine.refiner.image_motion", unsettled_and_out_of_time)
    assert_at(pipeline.localize(query_of(photo), deadline), photo)
    assert len(rounds) == 1


def test_a_pose_in_doubt_is_searched_on_from_and_survives_the_deadline(pipeline, room, monkeypatch):
    deadline, photo = Deadline(), room.query_photos[5]

    def out_of_time(*_):
        deadline.cancel()
        raise OutOfTime

    monkeypatch.setattr("splathloc.localization.decide.log_odds", lambda *_: 2.0)
    monkeypatch.setattr("splathloc.localization.propose.ranking.Ranking.likely_rolls", out_of_time)
    monkeypatch.setattr("splathloc.localization.decide.PLENTY", np.inf)
    assert_at(pipeline.localize(query_of(photo), deadline), photo)
    assert deadline.expired


def test_a_batch_keeps_its_order_and_a_bad_item_fails_alone(pipeline, room):
    photos = room.query_photos[:9:4]
    bad = Query(read_photo(photos[0].path), Camera.from_string("PINHOLE 320 100 250 250 160 50"))
    first, error, *rest = pipeline.localize_batch([query_of(photos[0]), bad, *map(query_of, photos[1:])])
    assert isinstance(error, InputError)
    for result, photo in zip([first, *rest], photos, strict=True):
        assert_at(result, photo)
    late = pipeline.localize_batch(list(map(query_of, photos)), Deadline(0))
    assert [result.reason for result in late] == [Reason.OUT_OF_TIME] * 3


def test_concurrent_queries_give_the_poses_of_serial_ones(pipeline, room):
    queries = [query_of(photo) for photo in room.query_photos[::3]]
    with ThreadPoolExecutor(4) as pool:
        for query, result in zip(queries, pool.map(pipeline.localize, queries), strict=True):
            expected = pipeline.localize(query).world_from_camera.matrix
            np.testing.assert_allclose(result.world_from_camera.matrix, expected, atol=1e-6)


def test_the_right_map_is_found_among_several(pipeline, other_room_map, room, other_room, device):
    other = Pipeline(load_map(other_room_map), device=device)
    pipelines = {"a": other, "b": other, "c": other, "room": pipeline, "d": other}
    name, result = localize_anywhere(pipelines, query_of(room.query_photos[7]))
    assert name == "room"
    assert_at(result, room.query_photos[7])
    assert localize_anywhere({"room": pipeline}, query_of(other_room.query_photos[7]))[0] is None


def test_of_many_maps_only_the_likeliest_are_matched(pipeline, other_room_map, room, device, monkeypatch):
    other, searched, made = Pipeline(load_map(other_room_map), device=device), set(), MapSearch.__init__

    def noted(search, pipeline, query, stopwatch, scene=""):
        searched.add(scene)
        made(search, pipeline, query, stopwatch, scene)

    monkeypatch.setattr(MapSearch, "__init__", noted)
    pipelines = dict.fromkeys("abcdefghijklm", other) | dict.fromkeys("nopqrs", pipeline)
    name, result = localize_anywhere(pipelines, query_of(room.query_photos[7]))
    assert_at(result, room.query_photos[7])
    assert name in searched <= {"", *"nopqrs"}


def test_a_query_leaves_nothing_that_keeps_its_map_in_memory(room_map, room, device):
    gc.disable()  # as it may be a long time until the next full collection
    try:
        used = Pipeline(load_map(room_map), device=device)
        assert_at(used.localize(query_of(room.query_photos[7])), room.query_photos[7])
        scene = weakref.ref(used.scene)
        del used
        assert scene() is None
    finally:
        gc.enable()

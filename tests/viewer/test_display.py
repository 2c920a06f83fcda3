from dataclasses import replace
from itertools import combinations

import cv2
import numpy as np
import pytest

from splathloc import Localizer
from splathloc.captures.kept import KeptFrame, record_of
from splathloc.demo.room import looking
from splathloc.devices import CPU
from splathloc.localization.results import Localized
from splathloc.scenes.store import open_map
from splathloc.viewer import coverage, display, drawing
from splathloc.viewer.coverage import GOOD, POOR, Coverage, Keyframes
from splathloc.viewer.display import MapDisplay
from splathloc.viewer.page import Page
from splathloc.viewer.page_frame import DEPTH, PageFrame
from splathloc.viewer.web import serving
from tests.frozen import frozen_copy, without_last_keyframe
from tests.viewer.browser import on_screen


@pytest.fixture
def site(tmp_path):
    return open_map(frozen_copy("format-2-blocks", tmp_path / "map").folder)


def coverage_of(scene, frame):
    return Coverage(Keyframes.of_block(scene, frame), scene.info.mapping_camera.pinhole)


def test_a_click_meets_the_true_surface(room, room_map):
    scene, photo = open_map(room_map), room.query_photos[12]
    frame, world_from_camera = PageFrame.of(scene), photo.camera_from_world.inverse()
    splats, eye = MapDisplay.of(scene, frame).splats, frame.from_world(world_from_camera.translation)
    pixels = np.mgrid[20:320:40, 20:240:40].reshape(2, -1).T
    in_camera = photo.camera.pinhole.lift(pixels + 0.5, room.depth(photo)[pixels[:, 1], pixels[:, 0]])
    misses = []
    for truth in frame.from_world(world_from_camera.apply(in_camera)):
        hit = splats.hit(eye, (truth - eye) / np.linalg.norm(truth - eye))
        misses.append(np.inf if hit is None else frame.unit * np.linalg.norm(hit - truth))
    assert np.median(misses) < 0.03
    assert splats.hit(np.array([0, 0, 50 * DEPTH]), np.array([0, 0, 1])) is None


@pytest.mark.parametrize(("size", "opacity"), [(1e-4, 0.9), (0.05, 0.2)], ids=["under a pixel", "faint"])
def test_a_click_meets_whatever_can_be_seen(site, size, opacity):
    one = MapDisplay.of(site, PageFrame.of(site)).splats[[0]]
    one = replace(one, sizes=np.full((1, 3), size * DEPTH), opacities=np.array([opacity]))
    eye, down = one.centres[0] + [0.005 * DEPTH, 0, 5 * DEPTH], np.array([0, 0, -1])
    assert one.hit(eye, down) == pytest.approx(one.centres[0], abs=0.01 * DEPTH)
    assert one.hit(eye + np.array([0.2 * DEPTH, 0, 0]), down) is None


@pytest.mark.parametrize(("target", "works"), [([0.3, 2, 1], True), ([0, -2, 1.2], False)])
def test_coverage_foretells_the_verdict(target, works, room, room_map, device):
    scene, camera_from_world = open_map(room_map), looking([0.2, -0.8, 1.4], target)
    frame = PageFrame.of(scene)
    pose, pixels = (
        frame.pose(camera_from_world.inverse()),
        room.scenery.look(camera_from_world, room.camera)[0],
    )
    result = Localizer(room_map, device=str(device)).localize(pixels, room.camera)
    assert isinstance(result, Localized) == works
    for variant in (scene, replace(scene, landmarks=None)):  # as an imported map has it
        (overlap,) = coverage_of(variant, frame).overlaps(pose.translation, pose.rotation[None])
        assert overlap > GOOD if works else overlap < POOR


def test_the_good_petals_face_the_wall_that_was_photographed(site):
    spots = MapDisplay.of(site, PageFrame.of(site)).spots
    good = (spots.overlaps > GOOD).sum(0)
    assert good.argmax() == coverage.HEADINGS // 4  # along y
    assert not good[5:].any()


def test_each_storey_has_spots_of_its_own(site):
    block, frame = site.blocks[0].load(), PageFrame.of(site)
    lower, rise = Keyframes.of_block(block, frame), np.array([0, 0, 1.2 * DEPTH], np.float32)
    upper = replace(lower, centres=lower.centres + rise, points=lower.points + rise)
    box, lens = np.outer([-9, 9], np.full(3, DEPTH)), block.info.mapping_camera.pinhole
    one, two = (Coverage(each, lens).spots(box, rise) for each in (lower, Keyframes.joined([lower, upper])))
    assert len(two.centres) == pytest.approx(2 * len(one.centres), rel=0.1)


def test_a_large_map_is_thinned_and_keeps_its_detail_around_the_focus(site, monkeypatch):
    frame = PageFrame.of(site)
    whole = MapDisplay.of(site, frame)
    assert (whole.thinned, whole.spots.complete, set(whole.splats.captures)) == (False, True, {0, 1})
    monkeypatch.setattr(display, "MAX_SPLATS", 1000)
    monkeypatch.setattr(coverage, "MAX_SPOTS", 20)
    left, right = (MapDisplay.of(site, frame, np.array([side * DEPTH, DEPTH / 2, 0])) for side in (-1, 1))
    for part in (left, right):
        assert (len(part.splats), len(part.spots.centres)) == (1000, 20)
        assert (part.thinned, part.spots.complete) == (True, False)
    for centres in (lambda part: part.splats.centres, lambda part: part.spots.centres):
        assert centres(left)[:, 0].mean() < centres(right)[:, 0].mean() - 0.3 * DEPTH


def test_a_map_far_from_its_origin_and_in_millimetres_is_drawn_the_same(tmp_path):
    near = open_map(frozen_copy("format-1", tmp_path / "map").folder)
    far = replace(near, info=near.info.model_copy(update={"origin": (5e8, 5e9, 0), "scale": 3000}))
    one, other = (MapDisplay.of(scene, PageFrame.of(scene)).splats for scene in (near, far))
    assert np.allclose(one.centres, other.centres, atol=1e-4)
    assert np.allclose(one.covariances, other.covariances, atol=1e-5)


def test_no_two_kinds_of_camera_or_marker_look_alike():
    colours = np.float32(on_screen([[*drawing.COLOURS.values(), *drawing.CAPTURE_COLOURS]])) / 255
    (lab,) = cv2.cvtColor(colours, cv2.COLOR_RGB2Lab)
    assert min(np.linalg.norm(one - other) for one, other in combinations(lab, 2)) > 30


def test_a_kept_refusal_is_placed_at_its_nearest_view_even_if_that_is_no_keyframe(site, tmp_path):
    name = without_last_keyframe(folder := tmp_path / "map")
    record = KeptFrame(time="", reason="weak_matches", nearest_view=name)
    (tmp_path / "kept/clip").mkdir(parents=True)
    record_of(tmp_path / "kept/clip/000000.jpg").write_text(record.model_dump_json())
    with serving("127.0.0.1", 0) as web:
        Page(web, folder, CPU, kept_frames=tmp_path / "kept")
        cross = web.scene.get_handle_by_name("/kept/refused").points.mean((0, 1))
    expected = site.info.frame.points_to_world(site.views.centres[-1])
    assert PageFrame.of(open_map(folder)).to_world(cross) == pytest.approx(expected, abs=1e-3)

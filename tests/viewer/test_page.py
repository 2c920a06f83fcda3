"""The page in Chromium. The maps are the smallest there are, because WebGL runs in software."""

import shlex
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from splathloc import Localizer
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.scenes.anchors import Anchor, change_anchors, read_anchors
from splathloc.scenes.store import open_map, read_manifest
from splathloc.service.rpc.advice import ADVICE
from splathloc.viewer.drawing import CAPTURE_COLOURS, COLOURS
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.web import MAX_UPLOAD
from tests.cli.commands import run
from tests.frozen import frozen_copy
from tests.service.support import eventually
from tests.viewer.browser import viewing

pytestmark = pytest.mark.browser

MARKUP = "<img src=x onerror=alert(1)> **{1+1}** [a](b) `c` &amp;"


def lit_share(tab):
    return (tab.pixels().max(2) > 80).mean()


def numbers(text):
    return [float(word.strip(",")) for word in text.split()[:3]]


def click_at(tab, web, frame, in_world):
    """On the pixel at which the page's camera sees a point."""
    (client,) = web.get_clients().values()
    camera, box = client.camera, tab.canvas()
    rotation = Rotation.from_quat(camera.wxyz, scalar_first=True)
    x, y, z = rotation.inv().apply(frame.from_world(np.array(in_world)) - camera.position)
    focal = box["height"] / 2 / np.tan(camera.fov / 2)
    tab.page.mouse.click(
        box["x"] + box["width"] / 2 + focal * x / z, box["y"] + box["height"] / 2 + focal * y / z
    )


def test_dropped_files_are_answered_with_no_internet(browser, tmp_path):
    frozen = frozen_copy("format-2", tmp_path / MARKUP)
    photo, blank, text, huge = (
        tmp_path / name for name in (f"{MARKUP}.jpg", "<b>.png", "<i>.jpg", "<u>.jpg")
    )
    photo.write_bytes(frozen.photo.read_bytes() + bytes(9_000_000))  # it is sent in two parts
    cv2.imwrite(str(blank), np.zeros((240, 320), np.uint8))
    text.write_text("no photo")
    with huge.open("wb") as file:
        file.truncate(MAX_UPLOAD + 1)

    with viewing(browser, frozen.folder) as (tab, *_):
        assert tab.fact("Scene") == MARKUP
        tab.field("Camera").fill(frozen.camera)
        tab.page.get_by_label("Collapse panel area").click()
        tab.lacks("Choose a photo")
        tab.drop(photo)
        tab.sees("At the right pose")
        assert tab.fact("Photo") == photo.name
        assert float(tab.fact("Confidence").split()[0]) > 0.9
        assert numbers(tab.fact("Position")) == pytest.approx(frozen.world_from_camera.translation, abs=0.02)
        assert "cm" in tab.fact("Uncertainty")
        expect(tab.page.get_by_alt_text("against the render")).to_have_js_property("naturalWidth", 256)
        eventually(lambda: tab.paints(COLOURS["photo"]))

        tab.drop(blank)
        tab.sees("<b>.png was not localized (no_texture). The photo is black, blank or washed out.")
        expect(tab.page.get_by_alt_text("beside the nearest view")).to_be_visible()
        tab.page.locator("input[type=file]").set_input_files(text)
        tab.sees("<i>.jpg cannot be decoded")
        tab.drop(huge)
        tab.sees("<u>.jpg has 257 MB, more than the limit of 256 MB")
        tab.drop(frozen.folder)
        tab.sees("To play a folder, type its path")
        tab.drop(text.rename(tmp_path / "walk.mp4"))
        tab.sees("start the viewer with --server")

        assert not tab.page.locator("img[src=x], a[href=b]").count()
        assert tab.hosts == {"127.0.0.1"}
        assert tab.page.evaluate("blocked") == []
        # Another port is another origin, which stands in for any other host.
        tab.page.evaluate("fetch('http://127.0.0.1:1/').catch(() => {})")
        tab.page.wait_for_function("blocked.length === 1")

        tab.page.reload()
        tab.sees("start the viewer with --server")
        tab.lacks("Uploading")
        tab.lacks("Sending")


def test_a_wrong_camera_is_named_and_a_refusal_has_its_diagnosis(browser, other_room, tmp_path):
    frozen = frozen_copy("format-2", tmp_path / "map")
    camera, foreign = Camera.from_string(frozen.camera), other_room.query_photos[3].path
    with viewing(browser, frozen.folder) as (tab, *_):
        tab.drop(foreign)
        result = Localizer(frozen.folder, device="cpu").localize(foreign)
        tab.sees(f"was not localized ({result.reason})")
        tab.sees(ADVICE[result.reason])
        tab.sees(f"the nearest view, {result.nearest_view}, with {result.inliers} inliers")
        eventually(lambda: tab.paints(COLOURS["nearest view"]))

        fx, fy, *centre = camera.params
        for factor in (1.1, 10, 0.1):
            tab.field("Camera").fill(str(replace(camera, params=(factor * fx, factor * fy, *centre))))
            tab.drop(shutil.copy(frozen.photo, tmp_path / f"{factor}.jpg"))
            tab.sees(f"pixels, corrected from {factor * fx:.1f}")
            assert float(tab.fact("Focal length").split()[0]) == pytest.approx(fx, rel=0.03)
            (tab.lacks if factor == 1.1 else tab.sees)("is refused with its camera")
        assert Camera.from_string(tab.fact("Camera used")).pinhole.fx == pytest.approx(fx, rel=0.03)
        tab.field("Camera").fill("PINHOLE 256 192 210")
        tab.drop(frozen.photo)
        tab.sees("Error: the camera has 1 values, but PINHOLE takes")


def test_clicks_set_the_scale_the_origin_and_the_floor_and_rollback_undoes_it(browser, tmp_path):
    folder = frozen_copy("format-1", tmp_path / "map").folder
    old = open_map(folder)
    frame = PageFrame.of(old)
    with viewing(browser, folder) as (tab, web, page):

        def mark(button, *points):
            tab.press(button)
            for number, point in enumerate(points, 1):
                tab.sees(f"Click point {number} of {len(points)}")
                click_at(tab, web, frame, point)

        tab.field("Coverage").click()
        tab.open("Scale, origin and floor")
        save = tab.page.get_by_role("button", name="Save as a new version")
        tab.press("Click two points")
        tab.sees("Click point 1 of 2")
        tab.page.mouse.click(8, 8)
        tab.sees("there is no surface under that click")
        tab.sees("Click point 1 of 2")
        click_at(tab, web, frame, [-1, 2.3, 1.5])
        tab.sees("Click point 2 of 2")
        mark("Click the origin", [1, 0.5, 0])
        tab.sees("Click point 2 of 2 on the map, for the distance")
        expect(save).to_be_disabled()
        tab.press("Cancel the distance")
        expect(save).to_be_enabled()
        tab.field("True distance").fill("far")
        tab.sees("Click the two points that are this far apart")
        expect(save).to_be_disabled()
        mark("Click two points", [-1, 2.3, 1.5], [1, 2.3, 1.5])
        tab.sees("'far' is not a distance")
        tab.field("True distance").fill("")
        tab.sees("Type their true distance")
        tab.field("True distance").fill("6")
        mark("Click three points on the floor", [-1, 1.5, 0], [1.5, 1.5, 0], [0.5, 0.5, 0])
        tab.sees("The floor is z = 0.")
        typed = shlex.split(tab.page.locator("code").inner_text())
        save.click()
        tab.sees(
            f"which splathloc rollback brings back. Positions from frame {old.info.frame_id} do not hold"
        )
        tab.lacks("not saved")

        new = read_manifest(folder).scene
        assert tab.fact("Frame") == new.frame_id != old.info.frame_id
        assert new.scale / old.info.scale == pytest.approx(3, rel=0.05)
        assert np.divide(new.origin, 3) == pytest.approx(np.subtract(old.info.origin, [1, 0.5, 0]), abs=0.15)
        tab.open("Scale, origin and floor")
        tab.press("Click the origin")
        tab.sees("Click point 1 of 1")
        run("rollback", folder)
        page.follow_files()
        tab.sees(f"Positions from frame {new.frame_id} do not hold in it. Your marks were not saved.")
        assert tab.fact("Version") == old.version

    run(*typed[1:])
    assert read_manifest(folder).scene.origin == pytest.approx(new.origin, abs=0.01)


def test_anchors_are_placed_by_a_click_follow_the_file_and_are_deleted(browser, tmp_path):
    folder = frozen_copy("format-1", tmp_path / "map").folder
    scene = open_map(folder)
    with viewing(browser, folder) as (tab, web, page):
        tab.field("Coverage").click()
        tab.open("Scale, origin and floor")
        tab.press("Click the origin")  # it waits for the click after the anchor's
        tab.open("Anchors")
        tab.press("Click its place")
        tab.sees("type the anchor's name first")
        tab.field("Name").fill(MARKUP)
        tab.press("Click its place")
        tab.sees("Click on the map.")
        click_at(tab, web, PageFrame.of(scene), [1, 2.3, 1.5])
        tab.sees(f"{MARKUP} is saved.")
        tab.sees("Click point 1 of 1")
        (anchor,) = read_anchors(folder).in_frame(scene.info.frame_id)
        assert (anchor.name, anchor.position) == (MARKUP, pytest.approx([1, 2.3, 1.5], abs=0.15))
        tab.field("Splats").click()
        eventually(lambda: lit_share(tab) < 0.1 and tab.paints(COLOURS["anchor"]))

        added = Anchor.at(Pose.identity(), scene.info.frame_id, "door")
        change_anchors(folder, lambda anchors: anchors.with_set([added]))
        page.follow_files()
        tab.sees("door at 0.0000, 0.0000, 0.0000")
        tab.press("Delete it")
        tab.sees("is deleted.")
        assert [each.name for each in read_anchors(folder).in_frame(scene.info.frame_id)] == ["door"]


def test_each_capture_has_its_colour_and_can_be_hidden(browser, tmp_path):
    frozen = frozen_copy("format-2-blocks", tmp_path / "map")
    first, second = CAPTURE_COLOURS[:2]
    with viewing(browser, frozen.folder) as (tab, *_):
        tab.sees("Cameras of capture 1")
        tab.field("Coverage").click()
        tab.field("Splats").click()
        eventually(lambda: lit_share(tab) < 0.04 and tab.paints(first) and tab.paints(second))
        tab.field("Capture 1").click()
        eventually(lambda: tab.paints(first) and not tab.paints(second))
        tab.field("Splats").click()
        eventually(lambda: lit_share(tab) > 0.04)
        tab.field("Capture 0").click()
        eventually(lambda: lit_share(tab) < 0.04 and not tab.paints(first))
        for photo in frozen.photo.parent.glob("query-*.jpg"):  # one of each capture
            tab.drop(photo)
            expect(tab.page.get_by_role("cell", name=photo.name)).to_be_visible()


def test_a_thinned_map_shows_more_detail_and_others_cannot_save(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("splathloc.viewer.display.MAX_SPLATS", 500)
    frozen = frozen_copy("format-2-blocks", tmp_path / "map")
    with viewing(browser, frozen.folder, on_loopback=False) as (tab, web, _):

        def splats():
            node = web.scene.get_handle_by_name("/splats")
            return node.centers.copy() if node else np.full((1, 3), np.nan)

        tab.sees("Only the 500 most visible splats are shown.")
        tab.drop(frozen.photo)
        tab.press("Look from there")
        (client,) = web.get_clients().values()
        eye = PageFrame.of(open_map(frozen.folder)).from_world(frozen.world_from_camera.translation)
        eventually(lambda: np.linalg.norm(client.camera.position - eye) < 0.5)
        before = np.linalg.norm(splats() - eye, axis=1).mean()
        tab.press("Show more detail around the view's centre")
        eventually(lambda: np.linalg.norm(splats() - eye, axis=1).mean() < before / 2)

        tab.open("Scale, origin and floor")
        tab.sees("Clear the points")
        tab.lacks("Save as a new version")
        tab.lacks("Click its place")

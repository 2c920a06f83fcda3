"""The page in Chromium. The maps are the smallest there are, because WebGL runs in software."""

import shlex
import shutil
import subprocess
from contextlib import contextmanager

import av
import cv2
import numpy as np
import pytest
import torch
from playwright.sync_api import expect
from scipy.spatial.transform import Rotation

from splathloc.geometry.pose import Pose
from splathloc.scenes.anchors import Anchor, change_anchors, read_anchors
from splathloc.scenes.store import open_map, read_manifest
from splathloc.service.process import running_server
from splathloc.viewer.page import Page
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.web import MAX_UPLOAD, serving
from tests.cli.commands import command, run
from tests.frozen import frozen_copy
from tests.service.support import eventually
from tests.viewer.browser import Tab, chromium, find_chromium

pytestmark = [pytest.mark.browser, pytest.mark.skipif(not find_chromium(), reason="needs chromium on PATH")]

MARKUP = "<img src=x onerror=alert(1)> **{1+1}** [a](b) &amp;"
PHOTO_COLOUR, PATH_COLOUR, SECOND_CAPTURE = (230, 0, 126), (247, 103, 7), (204, 93, 232)
ANCHOR_COLOUR = 236, 214, 100  # after the tone mapping


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def viewing(browser, folder, *, on_loopback=True):
    with serving("127.0.0.1", 0) as web:
        web.on_loopback = on_loopback
        page = Page(web, folder, torch.device("cpu"), None, None)
        with Tab(browser, f"http://127.0.0.1:{web.get_port()}") as tab:
            yield tab, web, page
            assert not tab.errors


def painted(tab, colour):
    """Whether a line of about this colour is in view."""
    return (np.abs(tab.pixels() - np.array(colour)).max(2) < 35).sum() > 20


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


def test_a_site_is_shown_and_dropped_files_are_answered_with_no_internet(browser, tmp_path):
    frozen = frozen_copy("format-2-blocks", tmp_path / MARKUP)
    photo, blank, text, huge = (
        tmp_path / name for name in (f"{MARKUP}.jpg", "<b>.png", "<i>.jpg", "<u>.jpg")
    )
    shutil.copy(frozen.photo, photo)
    cv2.imwrite(str(blank), np.zeros((240, 320), np.uint8))
    text.write_text("no photo")
    with huge.open("wb") as file:
        file.truncate(MAX_UPLOAD + 1)

    with viewing(browser, frozen.folder) as (tab, *_):
        assert tab.fact("Scene") == MARKUP
        eventually(lambda: painted(tab, SECOND_CAPTURE))
        eventually(lambda: lit_share(tab) > 0.07)
        tab.field("Splats").click()
        eventually(lambda: lit_share(tab) < 0.05)
        tab.field("Capture 1").click()
        eventually(lambda: not painted(tab, SECOND_CAPTURE))

        tab.field("Camera").fill(frozen.camera)
        tab.drop(photo)
        assert tab.fact("Photo") == photo.name
        assert numbers(tab.fact("Position")) == pytest.approx(frozen.world_from_camera.translation, abs=0.02)
        assert "cm" in tab.fact("Uncertainty")
        expect(tab.page.get_by_alt_text("against the render")).to_have_js_property("naturalWidth", 320)
        eventually(lambda: painted(tab, PHOTO_COLOUR))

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
        tab.page.get_by_text("Scale, origin and floor").click()
        tab.press("Click the origin")
        tab.sees("Click point 1 of 1")
        tab.page.mouse.click(8, 8)
        tab.sees("there is no surface under that click")
        mark("Click two points", [-1, 2.3, 1.5], [1, 2.3, 1.5])
        tab.sees("Type their true distance")
        tab.field("Their distance").fill("far")
        tab.sees("'far' is not a distance")
        tab.field("Their distance").fill("6")
        mark("Click the origin", [1, 0.5, 0])
        mark("Click three points on the floor", [-1, 1.5, 0], [1.5, 1.5, 0], [0.5, 0.5, 0])
        tab.sees("The floor is z = 0.")
        typed = shlex.split(tab.page.locator("code").inner_text())
        tab.press("Save as a new version")
        tab.sees(f"Positions from frame {old.info.frame_id} do not hold")

        new = read_manifest(folder).scene
        assert tab.fact("Frame") == new.frame_id != old.info.frame_id
        assert new.scale / old.info.scale == pytest.approx(3, rel=0.05)
        assert np.divide(new.origin, 3) == pytest.approx(np.subtract(old.info.origin, [1, 0.5, 0]), abs=0.15)
        run("rollback", folder)
        page.follow_folder()
        tab.sees(f"Positions from frame {new.frame_id} do not hold")
        assert tab.fact("Version") == old.version

    run(*typed[1:])
    assert read_manifest(folder).scene.origin == pytest.approx(new.origin, abs=0.01)


def test_anchors_are_placed_by_a_click_follow_the_file_and_are_deleted(browser, tmp_path):
    folder = frozen_copy("format-1", tmp_path / "map").folder
    scene = open_map(folder)
    with viewing(browser, folder) as (tab, web, page):
        tab.field("Coverage").click()
        tab.page.get_by_text("Anchors", exact=True).click()
        tab.press("Click its place")
        tab.sees("type the anchor's name first")
        tab.field("Name").fill(MARKUP)
        tab.press("Click its place")
        tab.sees("Click on the map.")
        click_at(tab, web, PageFrame.of(scene), [1, 2.3, 1.5])
        tab.sees(f"{MARKUP} is saved.")
        (anchor,) = read_anchors(folder).in_frame(scene.info.frame_id)
        assert (anchor.name, anchor.position) == (MARKUP, pytest.approx([1, 2.3, 1.5], abs=0.15))
        tab.field("Splats").click()
        eventually(lambda: lit_share(tab) < 0.1 and painted(tab, ANCHOR_COLOUR))

        added = Anchor.at(Pose.identity(), scene.info.frame_id, "door")
        change_anchors(folder, lambda anchors: anchors.with_set([added]))
        page.follow_folder()
        tab.sees("door at 0.0000, 0.0000, 0.0000")
        tab.press("Delete it")
        tab.sees("is deleted.")
        assert [each.name for each in read_anchors(folder).in_frame(scene.info.frame_id)] == ["door"]


def test_a_thinned_map_can_be_refocused_and_others_cannot_save(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("splathloc.viewer.shown.MAX_SPLATS", 500)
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

        tab.page.get_by_text("Scale, origin and floor").click()
        tab.sees("Clear the points")
        assert not tab.page.get_by_text("Save as a new version").count()
        assert not tab.page.get_by_text("Click its place").count()


def test_the_command_plays_a_folder_and_a_dropped_video_through_a_server(browser, room, tmp_path):
    frozen, frames = frozen_copy("format-2", tmp_path / "maps" / "served"), tmp_path / "frames"
    shown = frozen_copy("format-2", tmp_path / "shown").folder
    frames.mkdir()
    with av.open(tmp_path / "walk.mp4", "w") as video:
        stream = video.add_stream("mpeg4", 4, width=320, height=240, bit_rate=4_000_000)
        for photo in room.query_photos[::4]:
            shutil.copy(photo.path, frames)
            video.mux(stream.encode(av.VideoFrame.from_ndarray(cv2.imread(str(photo.path)), format="bgr24")))
        video.mux(stream.encode())

    with running_server(frozen.folder.parent, "--device", "cpu") as server:
        flags = "--listen", "127.0.0.1:0", "--server", server.address, "--device", "cpu"
        with subprocess.Popen(command("view", shown, *flags), stdout=subprocess.PIPE, text=True) as viewer:
            try:
                with Tab(browser, viewer.stdout.readline().split()[1]) as tab:
                    tab.field("Splats").click()
                    tab.field("Camera").fill(str(room.camera))
                    tab.field("Path").fill(str(tmp_path / "<b>"))
                    tab.press("Play")
                    tab.sees("<b> does not exist")
                    assert not painted(tab, PATH_COLOUR)
                    tab.field("Path").fill(str(frames))
                    tab.press("Play")
                    tab.sees(f"Played {frames}: 6 of 6 frames localized.")
                    eventually(lambda: painted(tab, PATH_COLOUR))
                    tab.drop(tmp_path / "walk.mp4")
                    tab.sees("Played walk.mp4: 6 of 6 frames localized.")

                    run("reframe", shown, "--origin", "1,0,0")
                    tab.sees("This version has replaced")
                    tab.drop(tmp_path / "walk.mp4")
                    tab.sees("the server has no scene in this map's frame")
            finally:
                viewer.terminate()
        assert viewer.returncode == 0

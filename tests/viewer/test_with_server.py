"""Plays and kept frames in Chromium, with one server that wants TLS and a token."""

import re
import shutil
import signal
import subprocess
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest

from splathloc.captures.kept import kept_images, record_of
from splathloc.cli.playing import ThroughServer
from splathloc.demo.room import looking
from splathloc.scenes.store import open_map
from splathloc.service.process import running_server
from splathloc.viewer.drawing import COLOURS
from splathloc.viewer.page_frame import PageFrame
from splathloc.viewer.refusals import MEANINGS
from splathloc_client import Client, Frame, Tls
from tests.cli.commands import command, run
from tests.frozen import frozen_copy
from tests.service.support import eventually
from tests.viewer.browser import Tab, viewing

pytestmark = pytest.mark.browser

TOKEN = "v" * 24


@pytest.fixture(scope="module")
def served(tmp_path_factory, browser):
    """One map as the scenes `played` and `walked`."""
    folder = tmp_path_factory.mktemp("served")
    for name in ("played", "walked"):
        frozen_copy("format-2", folder / "maps" / name)
    certify = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(f"{certify} -keyout key -out cert".split(), cwd=folder, check=True, capture_output=True)
    (folder / "token").write_text(TOKEN)
    files = {"--tls-cert": "cert", "--tls-key": "key", "--token-file": "token", "--keep-frames": "kept"}
    flags = (f"{flag}={folder / name}" for flag, name in files.items())
    with running_server(folder / "maps", "--device", "cpu", *flags) as server:
        security = {"token": TOKEN, "tls": Tls(folder / "cert")}
        yield SimpleNamespace(
            folder=folder, address=server.address, process=server.process, security=security
        )


@pytest.fixture
def frames(room, tmp_path):
    (tmp_path / "frames").mkdir()
    for photo in room.query_photos[::4]:
        shutil.copy(photo.path, tmp_path / "frames")
    return tmp_path / "frames"


def test_the_command_plays_a_folder_and_a_video_and_says_when_it_has_stopped(
    browser, served, room, frames, tmp_path
):
    with av.open(tmp_path / "walk.mp4", "w") as video:
        stream = video.add_stream("mpeg4", 4, width=320, height=240, bit_rate=4_000_000)
        for path in sorted(frames.iterdir()):
            video.mux(stream.encode(av.VideoFrame.from_ndarray(cv2.imread(str(path)), format="bgr24")))
        video.mux(stream.encode())
    (frames / "frame-100.jpg").write_bytes(path.read_bytes()[:300])
    cv2.imwrite(
        str(frames / "frame-101.jpg"), room.scenery.look(looking([0, 0, 1], [0, -2, 1]), room.camera)[0]
    )
    shown = frozen_copy("format-2", tmp_path / "played").folder
    flags = ["--listen", "127.0.0.1:0", "--device", "cpu", "--server", served.address]
    flags += ["--token-file", served.folder / "token", "--tls-ca", served.folder / "cert"]
    flags += ["--kept-frames", served.folder / "kept"]

    with subprocess.Popen(command("view", shown, *flags), stdout=subprocess.PIPE, text=True) as viewer:
        try:
            with Tab(browser, viewer.stdout.readline().split()[1]) as tab:
                tab.sees("holds frames yet")
                tab.field("Splats").click()
                tab.field("Camera").fill(str(room.camera))
                tab.field("Path").fill(str(tmp_path / "<b>"))
                tab.press("Play")
                tab.sees("<b> does not exist")
                assert not tab.paints(COLOURS["playback"])
                tab.field("Path").fill(str(frames))
                tab.press("Play")
                tab.sees(f"Played {frames}: 6 of 8 frames localized.")
                tab.sees(re.compile(f"first frame-101.jpg. ({'|'.join(MEANINGS.values())})"))
                tab.sees("frame-100.jpg: the file cannot be decoded")
                tab.sees("1 refused, 0 of them at no known place")
                eventually(lambda: tab.paints(COLOURS["playback"]))
                tab.drop(tmp_path / "walk.mp4")
                tab.sees("Played walk.mp4: 6 of 6 frames localized.")

                viewer.terminate()
                assert viewer.wait(30) == 0
                tab.drop(path)
                tab.sees(f"{path.name} was not sent. Check that the viewer is still running.")
        finally:
            viewer.kill()


def test_trouble_with_the_server_is_told_in_plain_words_and_never_holds_the_page(
    browser, served, frames, tmp_path
):
    shown, security = frozen_copy("format-2", tmp_path / "played").folder, {}

    def connect():
        return ThroughServer(Client(served.address, timeout=600, retries=0, **security), served.address, "")

    with viewing(browser, shown, connect=connect) as (tab, _, page):
        tab.field("Path").fill(str(frames))
        for given, words in (((), "is unavailable. Check that it runs"), (("tls",), "wants a token")):
            security = {key: served.security[key] for key in given}
            tab.press("Play")
            tab.sees(f"the server at {served.address} {words}")
            tab.lacks("ipv4")

        security = served.security
        served.process.send_signal(signal.SIGSTOP)
        try:
            tab.press("Play")
            tab.sees("Playing")
            tab.press("Stop")
            tab.sees(f"Stopped {frames}: 0 of 0")
            tab.lacks("Error")  # which is how a play ends that has waited for gRPC to give up
            tab.press("Play")
            tab.sees("Playing")
            run("reframe", shown, "--origin", "1,0,0")
            page.follow_files()
            tab.sees(f"It ended the play of {frames} after 0 frames.")
        finally:
            served.process.send_signal(signal.SIGCONT)
        tab.press("Play")
        tab.sees("the server has no scene in this map's frame")


def test_kept_frames_show_where_a_walk_left_the_map_also_after_a_reframe(browser, served, room, tmp_path):
    mapped = [photo.camera_from_world for photo in room.query_photos[4:20:4]]
    spot = np.array([1.2, -1.2, 1.4])
    beyond = [looking(spot, [x, -2.3, 1]) for x in (0, 1.2, 2.4)]
    walk = [
        Frame(room.scenery.look(pose, room.camera)[0], odometry_from_camera=pose.inverse().matrix)
        for pose in mapped + beyond
    ]
    with Client(served.address, **served.security) as client:
        verdicts = [result.localized for result in client.stream(walk, str(room.camera), scene="walked")]
        assert verdicts == [True] * 4 + [False] * 3
        client.localize(np.random.default_rng(0).integers(0, 255, (240, 320, 3), np.uint8), scene="walked")
    source = served.folder / "kept" / "walked"
    eventually(lambda: sum(record_of(image).exists() for image in kept_images(source)) == 8)
    kept, shown = tmp_path / "kept", frozen_copy("format-2", tmp_path / "map").folder
    kept.mkdir()

    with viewing(browser, shown, kept_frames=kept) as (tab, web, page):

        def crosses():
            centres = web.scene.get_handle_by_name("/kept/refused").points.mean(1)
            return PageFrame.of(open_map(shown)).to_world(centres)

        shutil.copytree(source, kept, dirs_exist_ok=True)
        record_of(kept_images(kept)[0].with_stem("000099")).write_text("damaged")
        page.follow_files()
        tab.sees("4 refused, 1 of them at no known place")
        tab.sees("4 localized before and after those")
        assert np.abs(crosses() - spot).max() < 0.1
        tab.field("Splats").click()
        eventually(lambda: tab.paints(COLOURS["refused"]) and tab.paints(COLOURS["localized"]))
        tab.sees(re.compile(r"refused as \w+, first \S+000004.jpg"))
        tab.press("Try a refused frame from there")
        tab.sees("000004.jpg was not localized")

        run("reframe", shown, "--distance", "0,0,0", "1,0,0", "100", "--unit", "cm", "--origin", "1,0,0")
        page.follow_files()
        assert np.abs(crosses() - 100 * (spot - [1, 0, 0])).max() < 10
        tab.sees("This version has replaced")
        tab.field("This version only").click()
        tab.sees("0 refused")

    with viewing(browser, shown, kept_frames=kept, on_loopback=False) as (tab, *_):
        tab.sees("4 refused")
        tab.lacks("Try a refused frame")

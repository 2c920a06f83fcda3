"""An AR back end's whole day, with nothing but an address and a token.

How much a greedy tenant slows another is measured by benchmarks/service_load.py.
"""

import json
import os
import re
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from splathloc.scenes.store import load_map, publish_map
from splathloc.service.process import running_server
from splathloc_client import Anchor, Client, Pose, SceneNotFound, axes
from tests.cli.commands import run
from tests.service.earth import publish_at
from tests.service.support import BLACK, assert_at, encode, eventually
from tests.viewer.browser import chromium, find_chromium

ROOT = Path(__file__).parents[2]
WEB, GUIDE = ROOT / "examples/web", (ROOT / "docs/http.md").read_text()
BACK_END, PHONE, RIVAL = "b" * 24, "p" * 24, "r" * 24
MARKUP = "<b>sofa</b>"


@pytest.fixture
def site():
    """The web example, built and served as `npm start` would."""
    if not (find_chromium() and (WEB / "node_modules").exists()):
        pytest.skip("needs chromium on PATH, and `npm install` in examples/web")
    subprocess.run(["npm", "run", "build"], cwd=WEB, check=True, timeout=300)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=WEB / "dist")
    ) as files:
        threading.Thread(target=files.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{files.server_port}"
        files.shutdown()


@pytest.fixture
def server(tmp_path, site, flags):
    (tmp_path / "served").mkdir()
    lines = (
        f"{BACK_END} name=acme write=true office*",
        f"{PHONE} office",
        f"{RIVAL} name=rival write=true rival-*",
    )
    (tmp_path / "tokens").write_text("\n".join(lines))
    http = "--http-listen", "127.0.0.1:0", "--allow-origin", site
    with running_server(
        tmp_path / "served", *http, "--token-file", str(tmp_path / "tokens"), *flags
    ) as running:
        yield running
        assert not running.events("fault")


def by_curl(server, folder):
    """The guide's own lines."""
    script = next(block for block in GUIDE.split("```") if "curl -s" in block).removeprefix("sh")
    script = script.replace("127.0.0.1:8080", server.http_address).replace("curl -s", "curl -s -w '\\n'")
    env = {"PATH": os.environ["PATH"], "TOKEN": PHONE}
    printed = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=env, capture_output=True, timeout=120, check=True
    )
    return list(map(json.loads, printed.stdout.splitlines()))


def in_browser(server, site, folder, pixel):
    shutil.copy(folder / "photo.jpg", folder / "camera.mjpeg")
    (folder / "black.jpg").write_bytes(encode(BLACK))
    camera = "--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream"
    with chromium(*camera, f"--use-file-for-fake-video-capture={folder / 'camera.mjpeg'}") as browser:
        page = browser.new_page(viewport={"width": 390, "height": 700})

        def choose(origin, token, name):
            page.goto(origin)
            page.get_by_label("Server").fill(f"http://{server.http_address}")
            page.get_by_label("Token").fill(token)
            page.get_by_label("Photo").set_input_files(folder / name)
            return expect(page.get_by_role("status"))

        def assert_anchors():
            expect(page.get_by_role("status")).to_contain_text("In office")
            ahead, behind = page.get_by_role("listitem").all_inner_texts()
            assert behind == "behind: out of view"
            assert np.abs(np.array(ahead.removeprefix(f"{MARKUP}: ").split(","), float) - pixel).max() < 4
            colour = "([u, v]) => [...picture.getContext('2d').getImageData(u, v, 1, 1).data]"
            assert page.evaluate(colour, pixel) == [255, 212, 59, 255]

        choose(site.replace("127.0.0.1", "localhost"), PHONE, "photo.jpg").to_contain_text("Failed to fetch")
        choose(site, "wrong", "photo.jpg").to_contain_text("a valid token")
        choose(site, PHONE, "photo.jpg")
        assert_anchors()
        choose(site, PHONE, "black.jpg").to_contain_text("Not localized (no_texture). Point the camera")
        page.get_by_role("button", name="Start the camera").click()
        assert_anchors()
        eventually(lambda: any(event.get("route") == "prior" for event in server.events("request")))


@pytest.mark.browser
def test_map_is_pushed_used_replaced_rolled_back_and_deleted_unseen_by_another_tenant(
    server, site, room, room_map, other_room, other_room_map, tmp_path
):
    photo, folder = room.query_photos[5], tmp_path / "office"
    truth = photo.camera_from_world.inverse()
    shutil.copy(photo.path, tmp_path / "photo.jpg")
    (tmp_path / "token").write_text(BACK_END)
    at = "--server", server.address, "--token-file", tmp_path / "token"
    connect = partial(Client, server.address, timeout=120, retries=0)
    with connect(token=BACK_END) as acme, connect(token=RIVAL) as rival, ThreadPoolExecutor(3) as pool:
        rival.push(other_room_map, "rival-hall")
        publish_at(room_map, folder, 47.4, 8.5)
        run("push", folder, *at)
        first, pixel = acme.localize(photo.path, room.camera), [220, 150]
        point = room.camera.pinhole.lift(np.array([pixel]), room.depth(photo)[[150], [220]])[0]
        places = {MARKUP: truth.apply(point), "behind": truth.apply(-point)}
        anchors = [Anchor(name, Pose(place, np.eye(4)[3])) for name, place in places.items()]
        acme.set_anchors("office", anchors, frame_id=first.map_frame_id)

        answer, listed = by_curl(server, tmp_path)
        np.testing.assert_allclose(
            list(answer["worldFromCamera"]["position"].values()), truth.translation, atol=0.1
        )
        assert (listed["frameId"], [each["name"] for each in listed["anchors"]]) == (
            answer["mapFrameId"],
            [*places],
        )
        in_browser(server, site, tmp_path, pixel)
        command = [
            "node",
            WEB / "dist/geopose.js",
            f"http://{server.http_address}",
            photo.path,
            str(room.camera),
            "47.4",
            "8.5",
        ]
        printed = subprocess.check_output(command, env={**os.environ, "SPLATHLOC_TOKEN": PHONE}, timeout=120)
        assert json.loads(printed)["geopose"]["position"]["h"] == pytest.approx(
            400 + truth.translation[2], abs=0.03
        )

        stop, versions = threading.Event(), []

        def load(client, photo, versions):
            while not stop.is_set():
                assert_at(result := client.localize(photo.path, room.camera), photo)
                versions.append(result.map_version)

        loads = [pool.submit(load, acme, photo, versions) for _ in range(2)]
        loads.append(pool.submit(load, rival, other_room.query_photos[5], []))
        try:
            scene = load_map(folder)
            second = publish_map(replace(scene, decoder=1.01 * scene.decoder), folder).version
            run("push", folder, *at)
            eventually(lambda: second in versions)
            run("rollback", "office", *at)
            eventually(lambda: versions[-1] == first.map_version)
        finally:
            stop.set()
        for each in loads:
            each.result()
        assert [each.name for each in acme.list_anchors("office")] == [*places]

        assert [each.name for each in rival.list_scenes()] == ["rival-hall"]
        assert not rival.localize(photo.path, room.camera).localized
        with pytest.raises(SceneNotFound):
            rival.list_anchors("office")
        run("delete", "office", *at)
        assert not acme.list_scenes()
        assert [each.name for each in (tmp_path / "served").iterdir()] == ["rival-hall"]


def test_worked_numbers_of_the_guide_are_the_clients():
    page = (ROOT / "docs/ar.md").read_text()
    rows = re.findall(r"^\| an? (camera|anchor) \| `(\w+)` \| (.*?) \| (.*?) \|", page, re.MULTILINE)
    poses = [Pose(*(np.array(numbers.split(","), float) for numbers in row[2:])).matrix for row in rows]
    assert len(poses) == 6
    for (kind, convention, *_), pose in zip(rows, poses, strict=True):
        convert = axes.to_axes if kind == "camera" else axes.transform_to_axes
        np.testing.assert_allclose(convert(poses[0], convention), pose, atol=1e-9)

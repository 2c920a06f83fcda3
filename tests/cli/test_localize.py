import json
import re
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from PIL import Image

from splathloc.captures.images.photos import read_photo
from splathloc.captures.pose_files import tum_line
from splathloc.errors import InputError
from splathloc.geometry.camera import zoomed
from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.scenes.store import read_manifest
from splathloc.service.process import running_server
from tests.captures.bags import camera_info, image, write_bag
from tests.captures.forms import camchain, write_image, write_video
from tests.captures.panoramas import panorama, stations
from tests.cli.commands import run, spawn
from tests.localization.test_query_forms import encoded

TOKEN = "a-token-for-these-tests-0123456789"


@pytest.fixture(scope="module")
def server_flags(tmp_path_factory, room_map, device):
    """For a server with mutual TLS and a token. The token's flag comes last."""
    folder = tmp_path_factory.mktemp("served")
    shutil.copytree(room_map, folder / "maps/room")
    (folder / "token").write_text(f"{TOKEN}\r\n", encoding="utf-8-sig")
    request = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=both "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key -out cert"
    )
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    cert = f"{folder}/cert"
    shared = ["--tls-cert", cert, "--tls-key", f"{folder}/key", "--token-file", f"{folder}/token"]
    with running_server(folder / "maps", "--tls-client-ca", cert, *shared, "--device", str(device)) as server:
        yield ["--server", server.address, "--tls-ca", cert, *shared]


@pytest.fixture(params=["map", "server"])
def where(request, room_map, device):
    local = ["--map", room_map, "--device", device]
    return local if request.param == "map" else request.getfixturevalue("server_flags")


def lines(output):
    return [json.loads(line) for line in output.splitlines()]


def assert_at(world_from_camera, photo):
    distance, degrees = separation(world_from_camera.inverse(), photo.camera_from_world)
    assert distance < 0.03
    assert degrees < 0.6


def read_trajectory(path):
    rows = np.loadtxt(path, delimiter=" ")
    return rows[:, 0].tolist(), [Pose.from_quaternion(np.roll(row[4:], 1), row[1:4]) for row in rows]


def test_json_and_pose_file_hold_the_localized_images_alone(room, where, tmp_path):
    first, second = room.query_photos[3], room.query_photos[18]
    images = first.path, write_image(tmp_path / "blank.png", (320, 240)), second.path
    result = run(
        "localize", *images, *where, "--camera", room.camera, "--json", "--poses", tmp_path / "poses.txt"
    )

    found, blank, other = lines(result.stdout)
    assert (blank["name"], blank["localized"], blank["reason"]) == ("blank.png", False, "no_texture")
    assert "position" not in blank
    assert (found["localized"], found["scene"], other["route"]) == (True, "room", "retrieval")
    assert found["total_ms"] >= found["stage_ms"]["decode"] > 0
    assert_at(Pose.from_quaternion([found["orientation"][axis] for axis in "wxyz"], found["position"]), first)
    for line, photo in zip((tmp_path / "poses.txt").read_text().splitlines(), (first, second), strict=True):
        name, *values = line.split()
        assert name == photo.name
        assert_at(Pose.from_quaternion(values[:4], values[4:]).inverse(), photo)


def test_json_names_the_maps_frame_with_or_without_a_pose(room, room_map, where, tmp_path):
    images = room.query_photos[3].path, write_image(tmp_path / "blank.png", (320, 240))
    flags = [*where, *(["--scene", "room"] if "--server" in where else []), "--camera", room.camera, "--json"]
    found, blank = lines(run("localize", *images, *flags).stdout)
    assert (found["localized"], blank["localized"]) == (True, False)
    assert found["map_frame_id"] == blank["map_frame_id"] == read_manifest(room_map).scene.frame_id


def test_folder_is_tracked_in_time_order_into_a_trajectory(room, where, tmp_path):
    times, photos = [9.8, 9.9, 10.0, 10.1], room.query_photos[8:12]
    (tmp_path / "frames").mkdir()
    for time, photo in zip(times, photos, strict=True):
        shutil.copy(photo.path, tmp_path / f"frames/{time}.JPG")
    flags = "--camera", room.queries / "sparse/0/cameras.txt", "--trajectory", tmp_path / "tum.txt", "--json"
    result = run("localize", tmp_path / "frames", *where, *flags)

    assert [line["route"] for line in lines(result.stdout)] == ["retrieval", "prior", "prior", "prior"]
    written, poses = read_trajectory(tmp_path / "tum.txt")
    assert written == times
    for pose, photo in zip(poses, photos, strict=True):
        assert_at(pose, photo)


def test_video_stored_sideways_is_tracked_in_the_cameras_frame(room, where, tmp_path):
    photos = room.query_photos[8:11]
    video = write_video(
        tmp_path / "a.mov", [np.rot90(read_photo(p.path).pixels) for p in photos], rotation=-90
    )
    result = run("localize", video, *where, "--camera", room.camera, "--trajectory", tmp_path / "tum.txt")

    assert result.stdout.splitlines()[1].startswith("a.mov@0.100s: in room at")
    times, poses = read_trajectory(tmp_path / "tum.txt")
    assert times == [0, 0.1, 0.2]
    for pose, photo in zip(poses, photos, strict=True):
        assert_at(pose, photo)


@pytest.mark.parametrize("mirrored", [False, True])
def test_video_without_a_camera_gives_the_pose_of_its_stored_pixels(room, where, tmp_path, mirrored):
    photo = room.query_photos[9]
    pixels = read_photo(photo.path).pixels
    stored, rotation = (pixels[:, ::-1], 0) if mirrored else (pixels, -90)
    video = write_video(tmp_path / "a.mov", [stored] * 2, rotation, mirrored=mirrored)
    run("localize", video, *where, "--trajectory", tmp_path / "tum.txt")
    assert_at(read_trajectory(tmp_path / "tum.txt")[1][0], photo)


def test_bag_is_tracked_with_its_own_camera_and_stamps(room, where, tmp_path):
    photos = room.query_photos[8:11]
    messages = [
        (topic, 100 + index / 10, make(photo))
        for index, photo in enumerate(photos)
        for topic, make in (
            ("/front/camera_info", lambda photo: camera_info(photo.camera)),
            ("/front/image_raw", lambda photo: image(read_photo(photo.path).pixels)),
        )
    ]
    run("localize", write_bag(tmp_path / "run.bag", messages), *where, "--trajectory", tmp_path / "tum.txt")
    times, poses = read_trajectory(tmp_path / "tum.txt")
    assert times == [100, 100.1, 100.2]
    for pose, photo in zip(poses, photos, strict=True):
        assert_at(pose, photo)


@pytest.mark.parametrize("as_folder", [True, False])
def test_bad_image_fails_the_command_but_not_the_others(room, where, tmp_path, as_folder):
    (tmp_path / "1.jpg").write_bytes(room.query_photos[0].path.read_bytes()[:3000])
    shutil.copy(room.query_photos[9].path, tmp_path / "2.jpg")
    write_image(tmp_path / "3.jpg", (320, 180))
    images = [tmp_path] if as_folder else sorted(tmp_path.iterdir())
    with pytest.raises(InputError, match=r"1\.jpg.*cannot be decoded.* 1 more"):
        run("localize", *images, *where, "--camera", room.camera, "--poses", tmp_path / "poses.txt")
    assert [line.split()[0] for line in (tmp_path / "poses.txt").read_text().splitlines()] == ["2.jpg"]


def pose_in(fields):
    return Pose.from_quaternion([fields["orientation"][axis] for axis in "wxyz"], fields["position"])


ODOMETRY_FROM_WORLD, CAM0_FROM_CAM1 = (
    from_step([1, -2, 0.5, 0.2, -1.1, 0.4]),
    from_step([0.4, 0, 0, 0, 0.2, 0]),
)


@pytest.fixture(scope="module")
def stereo(tmp_path_factory, room):
    """Three instants: the first is whole, the second has a black cam0, and the third lacks it."""
    folder, truths = tmp_path_factory.mktemp("stereo"), {}
    mounts, lens = [Pose.identity(), CAM0_FROM_CAM1], room.camera.pinhole
    (folder / "rig.yaml").write_text(json.dumps(camchain(mounts, [lens.fx, lens.fy, lens.cx, lens.cy])))
    for time, number in ((1, 0), (1, 1), (2, 0), (2, 1), (3, 1)):
        pose, name = (
            mounts[number].inverse() @ room.query_photos[8 + time].camera_from_world,
            f"cam{number}/{time}.png",
        )
        pixels = room.scenery.look(pose, room.camera)[0] * np.uint8((time, number) != (2, 0))
        (folder / name).parent.mkdir(exist_ok=True)
        cv2.imwrite(str(folder / name), pixels[..., ::-1])
        truths[name] = SimpleNamespace(camera_from_world=pose)
    poses = (ODOMETRY_FROM_WORLD @ photo.camera_from_world.inverse() for photo in room.query_photos[8:12])
    (folder / "odometry.txt").write_text("".join(tum_line(*each) for each in enumerate(poses)))
    return folder, truths


def test_every_image_of_a_rig_gets_its_own_cameras_pose(room, where, stereo, tmp_path):
    folder, truths = stereo
    flags = "--rig", folder / "rig.yaml", "--odometry", folder / "odometry.txt", "--json"
    files = "--poses", tmp_path / "poses.txt", "--trajectory", tmp_path / "tum.txt"
    found = lines(run("localize", folder, *where, *flags, *files).stdout)

    assert [line["name"] for line in found] == list(truths)
    for line, written in zip(found, (tmp_path / "poses.txt").read_text().splitlines(), strict=True):
        name, *values = written.split()
        assert_at(pose_in(line), truths[name])
        assert_at(Pose.from_quaternion(values[:4], values[4:]).inverse(), truths[name])
        transform = pose_in(line["world_from_odometry"])
        np.testing.assert_allclose((ODOMETRY_FROM_WORLD @ transform).matrix, np.eye(4), atol=0.04)
    first, second = (np.array(line["covariance"]) for line in found[:2])
    np.testing.assert_allclose(first[3:, 3:], second[3:, 3:])
    assert not np.allclose(first[:3, :3], second[:3, :3], rtol=0.02, atol=0)
    times, poses = read_trajectory(tmp_path / "tum.txt")
    assert times == [1, 2, 3]
    assert_at(poses[2], room.query_photos[11])


def test_rig_of_more_cameras_than_a_query_takes_places_them_all(room, where, tmp_path):
    mounts, lens = [from_step([0.01 * n, 0, 0, 0, 0.05 * n, 0]) for n in range(10)], room.camera.pinhole
    (tmp_path / "rig.yaml").write_text(json.dumps(camchain(mounts, [lens.fx, lens.fy, lens.cx, lens.cy])))
    poses = [mount.inverse() @ room.query_photos[4].camera_from_world for mount in mounts]
    photos = [
        room.scenery.shoot(pose, room.camera, tmp_path, f"cam{n}/1.jpg") for n, pose in enumerate(poses)
    ]
    found = lines(run("localize", tmp_path, *where, "--rig", tmp_path / "rig.yaml", "--json").stdout)
    for line, photo in zip(found, photos, strict=True):
        assert_at(pose_in(line), photo)


def test_rig_in_a_bag_places_its_black_camera_too(where, stereo, tmp_path):
    folder, truths = stereo
    messages = [
        (f"/{name[:4]}/image", int(name[5]), image(read_photo(folder / name).pixels)) for name in truths
    ]
    bag = write_bag(tmp_path / "run.bag", messages)
    found = lines(run("localize", bag, *where, "--rig", folder / "rig.yaml", "--json").stdout)
    assert found[2]["name"] == "run.bag/cam0/image@2.000s"
    for line, truth in zip(found, truths.values(), strict=True):
        assert_at(pose_in(line), truth)


@pytest.mark.parametrize("names", ["cam1 cam0", "cam1/2.png cam0/2.png"])
def test_a_rigs_folders_or_files_may_be_named_one_by_one(server_flags, stereo, names):
    folder, truths = stereo
    images = [folder / name for name in names.split()]
    found = lines(run("localize", *images, *server_flags, "--rig", folder / "rig.yaml", "--json").stdout)
    (black,) = (line for line in found if line["name"].endswith("cam0/2.png"))
    assert_at(pose_in(black), truths["cam0/2.png"])


def test_video_takes_its_odometry_by_frame_and_is_refused_at_once_without(room, where, tmp_path):
    photos = room.query_photos[8:11]
    video = write_video(tmp_path / "rgb.mp4", [read_photo(photo.path).pixels for photo in photos], first=-1)
    poses = (ODOMETRY_FROM_WORLD @ photo.camera_from_world.inverse() for photo in photos)
    rows = "".join(f"{n} {tum_line(900 + n / 10, pose)}" for n, pose in enumerate(poses))
    (file := tmp_path / "odometry.csv").write_text(f"frame timestamp x y z qx qy qz qw\n{rows}")
    found = lines(
        run("localize", video, *where, "--camera", room.camera, "--odometry", file, "--json").stdout
    )
    transform = pose_in(found[2]["world_from_odometry"])
    np.testing.assert_allclose((ODOMETRY_FROM_WORLD @ transform).matrix, np.eye(4), atol=0.04)
    file.write_text(rows)
    with pytest.raises(InputError, match="a pose for none of the images"):
        run("localize", video, "--map", "not opened", "--odometry", file)


def write_named_odometry(path, photos, change):
    poses = (change(ODOMETRY_FROM_WORLD @ photo.camera_from_world.inverse()) for photo in photos)
    rows = (
        f"{p.name} {tum_line(0, pose).split(maxsplit=1)[1]}" for p, pose in zip(photos, poses, strict=True)
    )
    path.write_text("".join(rows))
    return path


def test_loose_files_with_odometry_are_a_stream_whose_every_line_has_the_transform(room, where, tmp_path):
    seen, black = room.query_photos[8:10]
    file = write_named_odometry(tmp_path / "odometry.txt", [seen, black], lambda pose: pose)
    images = [write_image(tmp_path / name, (320, 240)) for name in ("unlisted.png", black.name)]
    result = run(
        "localize", *images, seen.path, *where, "--camera", room.camera, "--odometry", file, "--json"
    )
    found = lines(result.stdout)
    assert [(line["localized"], line["odometry_status"]) for line in found] == [
        (n == 0, "tracking") for n in range(3)
    ]
    assert found[2]["world_from_odometry"] == found[1]["world_from_odometry"]
    assert "no pose for unlisted.png" in result.stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda pose: Pose(pose.rotation, 1000 * pose.translation),
            r"Multiply its positions by about 0\.00(1|09)",
        ),
        (lambda pose: pose @ from_step([0, 0, 0, 0, np.pi, 0]), "other directions than the camera"),
    ],
)
def test_a_wrong_unit_or_wrong_axes_are_said_once(room, server_flags, tmp_path, change, words):
    photos = room.query_photos[::5]
    flags = (
        "--camera",
        room.camera,
        "--odometry",
        write_named_odometry(tmp_path / "odometry.txt", photos, change),
    )
    result = run("localize", *(photo.path for photo in photos), *server_flags, *flags)
    assert len(re.findall(words, result.stderr)) == 1


def test_a_360_photo_gets_the_pose_of_its_middle_whichever_way_that_looks(room, where, tmp_path):
    pose = stations(3)[1]
    pixels = panorama(room.scenery, pose)[..., ::-1]
    for name, roll in (("ahead.png", 0), ("behind.png", 512)):
        cv2.imwrite(str(tmp_path / name), np.roll(pixels, roll, 1))
    found = lines(run("localize", *sorted(tmp_path.iterdir()), *where, "--json").stdout)
    for line, turn in zip(found, (0, np.pi), strict=True):
        assert_at(pose_in(line), SimpleNamespace(camera_from_world=from_step([0, 0, 0, 0, turn, 0]) @ pose))


def test_focal_sigma_lets_a_wrong_focal_length_be_corrected_or_not(room, where):
    photo, wrong = room.query_photos[9], zoomed(room.camera, 1.1)
    arguments = "localize", photo.path, *where, "--camera", wrong, "--json", "--focal-sigma"
    (loose,), (exact,) = (lines(run(*arguments, share).stdout) for share in (0.1, 0))
    assert_at(pose_in(loose), photo)
    assert loose["confidence"] > 0.9
    assert exact["reason"] == "focal_mismatch"
    assert "focal_sigma" in exact["advice"]
    assert exact["nearest_view"] in {each.name for each in room.mapping_photos}


def test_a_rough_position_limits_the_pose(room, where):
    photo = room.query_photos[9]
    arguments = "localize", photo.path, *where, "--camera", room.camera, "--json", "--near"
    centre = photo.camera_from_world.inverse().translation
    assert_at(pose_in(*lines(run(*arguments, *centre, 0.5).stdout)), photo)
    assert lines(run(*arguments, -100, 0, 0, 1).stdout)[0]["reason"] == "outside_radius"


def test_gravity_with_a_sigma_checks_the_pose(room, where):
    photo = room.query_photos[9]
    flags = "--camera", room.camera, "--gravity", *photo.camera_from_world.rotation @ [0.6, 0, -1]
    assert "gravity_mismatch" in run("localize", photo.path, *where, *flags, "--gravity-sigma", 1).stdout


def test_gps_and_a_list_of_scenes_reach_the_server(server_flags, tmp_path):
    arguments = "localize", write_image(tmp_path / "a.png"), *server_flags
    assert "outside_radius" in run(*arguments, "--near-gps", -33.4, -70.6, 50).stdout
    with pytest.raises(InputError, match="attic"):
        run(*arguments, "--scene", "attic", "--scene", "room")


def test_images_of_one_name_stay_apart(room, server_flags, tmp_path):
    images = [write_image(tmp_path / folder / "0.png", (320, 240)) for folder in ("left", "right")]
    names = [line["name"] for line in lines(run("localize", *images, *server_flags, "--json").stdout)]
    assert [name.split("/")[-2:] for name in names] == [["left", "0.png"], ["right", "0.png"]]


def test_one_camera_of_a_file_can_be_named_and_its_focal_refined(room, where, tmp_path):
    file = tmp_path / "cameras.txt"
    file.write_text("1 PINHOLE 64 64 50 50 32 32\n2 PINHOLE 320 240 285 285 160 120\n")
    arguments = "localize", room.query_photos[9].path, *where, "--json", "--refine-focal", "--camera"
    with pytest.raises(InputError, match=r"several cameras \(1, 2\).*cameras.txt:NAME"):
        run(*arguments, file)
    (line,) = lines(run(*arguments, f"{file}:2").stdout)
    assert float(line["camera"].split()[3]) == pytest.approx(room.camera.pinhole.fx, rel=0.03)


def test_asking_a_server_does_not_import_torch(room, server_flags):
    arguments = ["localize", room.query_photos[9].path, *server_flags, "--json"]
    command = [sys.executable, "-X", "importtime", "-m", "splathloc", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert lines(done.stdout)[0]["localized"]
    assert "grpc" in imported
    assert "torch" not in imported


@pytest.mark.parametrize("as_folder", [True, False])
def test_wrong_scene_or_token_is_bad_input(server_flags, tmp_path, as_folder):
    image = write_image(tmp_path / "a.png")
    with pytest.raises(InputError, match="attic"):
        run("localize", tmp_path if as_folder else image, *server_flags, "--scene", "attic")
    with pytest.raises(InputError, match="token"):
        run("localize", tmp_path if as_folder else image, *server_flags[:-2])


def test_server_that_is_down_exits_1_and_bad_input_2(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        flags = "--server", f"127.0.0.1:{closed.getsockname()[1]}", "--timeout", 0.5
        down = run("localize", write_image(tmp_path / "a.png"), *flags)
        missing = spawn("localize", tmp_path / "b.png", *flags)
    assert (down.exit_code, down.stdout) == (1, "")
    assert "unavailable" in down.stderr
    assert (missing.returncode, missing.stderr) == (2, f"error: {tmp_path / 'b.png'} does not exist.\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "either --map MAP or --server"),
        (["--map", "m", "--server", "s"], "either --map MAP or --server"),
        (["--map", "m", "--scene", "s"], "--scene has no effect with --map"),
        (["--server", "s", "--preset", "fast"], "--preset has no effect with --server"),
        (["--server", "s", "--tls-cert", "c.pem"], "go together"),
        (["--map", "m", "--camera", "camera.yml"], "neither a file nor"),
        (["--map", "m", "--camera", "PINHOLE 640 480 525 320 240"], "PINHOLE takes 4"),
        (["--map", "m", "--gravity", 0, 0, 0], "--gravity"),
        (["--map", "m", ".", "--trajectory", "t.txt"], "one folder, one video"),
        (["--map", "m", "--gravity-sigma", 1], "needs --gravity"),
        (["--map", "m", "--near", 0, 0, 0, -1], "--near: near.radius"),
        (["--map", "m", "--near-gps", 91, 0, 5], "--near-gps: near.lat"),
        (["--map", "m", "--near", 0, 0, 0, 1, "--near-gps", 0, 0, 5], "exclude each other"),
        (["--map", "m", "--rig", "rig.yaml", "--refine-focal"], "excludes --refine-focal"),
        (["--map", "m", "--rig", "rig.yaml"], "does not match the images a.png. Its cameras are cam0, cam1"),
        (["--map", "m", "--odometry", "tum.txt"], "none of the images. It holds times from 5.000 to 5.000"),
        (["--map", "m"], "m is not a map"),
    ],
)
def test_bad_arguments_are_named(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.yaml").write_text(json.dumps(camchain([Pose.identity()] * 2, [200, 200, 160, 120])))
    (tmp_path / "tum.txt").write_text(tum_line(5, Pose.identity()))
    with pytest.raises(InputError, match=message):
        run("localize", write_image(tmp_path / "a.png"), *flags)


@pytest.mark.parametrize(("film_focal", "noted"), [(28, False), (70, True)])
def test_a_stale_exif_focal_length_gets_a_note(room, room_map, tmp_path, film_focal, noted):
    with Image.open(room.query_photos[0].path) as picture:
        (tmp_path / "cropped.jpg").write_bytes(encoded(picture, film_focal=film_focal))
    output = run("localize", tmp_path / "cropped.jpg", "--map", room_map, "--json")
    assert lines(output.stdout)[0]["localized"]
    assert ("in its EXIF" in output.stderr) == noted


def test_a_server_may_localize_a_format_that_this_machine_cannot_read(
    room, server_flags, tmp_path, monkeypatch
):
    pytest.importorskip("pillow_heif").register_heif_opener()
    Image.open(room.query_photos[0].path).save(tmp_path / "phone.heic", quality=95)
    monkeypatch.setattr("splathloc.captures.images.photos._register_heic", lambda: False)
    output = run("localize", tmp_path / "phone.heic", room.query_photos[1].path, *server_flags, "--json")
    assert [line["localized"] for line in lines(output.stdout)] == [True, True]

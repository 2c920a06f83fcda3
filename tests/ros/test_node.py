"""The node under a real rclpy, between a recording and a real server."""

import itertools
import shutil
import signal
import subprocess
from functools import cache

import cv2
import numpy as np
import pytest

from splathloc.geometry.pose import Pose, from_step, separation
from splathloc.service.process import running_server
from tests.ros.recording import camera_info, image, initial_pose, message, odometry, pose_of, transform
from tests.service.support import encode, pixels

MAP_FROM_ODOM = from_step([2, -1, 0, 0, 0, 0.8])
BASE_FROM_OPTICAL = Pose.from_quaternion([0.5, -0.5, 0.5, -0.5], [0.3, 0.1, 0.9])  # looking ahead
START_NS, STEP_NS = 1_800_000_000_123_456_789, 10**8


@pytest.fixture(scope="module")
def maps(ros, tmp_path_factory, room_map):
    folder = tmp_path_factory.mktemp("maps")
    shutil.copytree(room_map, folder / "room")
    return folder


@pytest.fixture(scope="module")
def server(maps):
    with running_server(maps) as running:
        yield running


class Drive:
    """To and fro along the room's video. A test may change its attributes on the way."""

    def __init__(self, room):
        self.room, self.map_from_odom, self.odometry_topic = room, MAP_FROM_ODOM, "/odom"
        self.cameras, self.more = self.one_camera, []
        self._photos, self._instants = [*room.query_photos, *room.query_photos[-2:0:-1]], itertools.count()

    def __next__(self):
        time_ns = START_NS + STEP_NS * next(self._instants)
        base = self.map_from_odom.inverse() @ self.truth(time_ns) @ BASE_FROM_OPTICAL.inverse()
        moved = {"/odom": odometry(base, time_ns), "/tf": transform("odom", "base_link", base, time_ns)}
        return [
            ("/tf", transform("base_link", "optical", BASE_FROM_OPTICAL)),
            *self.cameras(self._photo(time_ns), time_ns),
            *([(self.odometry_topic, moved[self.odometry_topic])] if self.odometry_topic else []),
            *self.more,
        ]

    def one_camera(self, photo, time_ns, convert=lambda rgb: rgb, encoding="rgb8"):
        yield "/camera/camera_info", camera_info(self.room.camera)
        yield "/camera/image_raw", image(convert(pixels(photo)), encoding, time_ns=time_ns)

    def truth(self, time_ns):
        return self._photo(time_ns).camera_from_world.inverse()

    def assert_true(self, heard, optical_from_frame=None):
        stamp = heard.header.stamp
        time_ns = stamp.sec * 10**9 + stamp.nanosec
        assert (heard.header.frame_id, (time_ns - START_NS) % STEP_NS) == ("map", 0)
        assert_close(pose_of(heard), self.truth(time_ns) @ (optical_from_frame or BODY))

    def _photo(self, time_ns):
        return self._photos[(time_ns - START_NS) // STEP_NS % len(self._photos)]


BODY = Pose(BASE_FROM_OPTICAL.rotation.T, np.zeros(3))  # optical_from_body
CAMERA = "-r", "image:=/camera/image_raw"


def assert_close(found, wanted):
    metres, degrees = separation(found.inverse(), wanted.inverse())
    assert metres < 0.06
    assert degrees < 1.5


def hear(robot, drive, topic, count=3):
    robot.heard[topic].clear()
    robot.play(drive, until=lambda: len(robot.heard[topic]) >= count)
    return robot.heard[topic][-1]


def told(robot, drive, name, words):
    robot.play(drive, until=lambda: words in robot.says(name))


def test_the_scripts_own_command_gives_poses_and_map_to_odom(start, server, room):
    robot, drive = start(*CAMERA, script=True, server=server.address, scene="room"), Drive(room)
    found = hear(robot, drive, "/tf", 30)
    assert found.child_frame_id == "odom"
    assert_close(pose_of(found), MAP_FROM_ODOM)
    assert_close(pose_of(robot.heard["/map_to_odom"][-1]), MAP_FROM_ODOM)
    for heard in robot.heard["/pose"]:
        drive.assert_true(heard)
        assert np.linalg.eigvalsh(heard.pose.covariance.reshape(6, 6))[0] > 0
    said = [robot.says(name) for name in ("camera", "server", "pose", "map to odom")]
    assert said == ["receiving images", "the map room is not known to be in metres", "localized", "tracking"]


def test_odometry_from_tf_and_the_pose_of_the_base(start, server, room, installed):
    # As the launch file passes them.
    defaults = ["--params-file", installed / "share/splathloc_ros/config/localizer.yaml"]
    defaults += ["-p", "use_sim_time:=false", "-r", "camera_info:=camera_info", "-r", "odom:=odom"]
    robot = start(*defaults, *CAMERA, server=server.address, odom_frame="odom", base_frame="base_link")
    drive = Drive(room)
    drive.odometry_topic = "/tf"
    assert_close(pose_of(hear(robot, drive, "/tf", 10)), MAP_FROM_ODOM)
    drive.assert_true(robot.heard["/pose"][-1], BASE_FROM_OPTICAL.inverse())


def test_each_thing_that_is_missing_is_named_and_none_ends_the_node(start, server, room):
    robot, drive = start(*CAMERA, server=server.address), Drive(room)
    drive.odometry_topic = None
    for cameras, words in [
        (lambda *_: [], "no images on /camera/image_raw"),
        (lambda *given: list(drive.one_camera(*given))[1:], "no CameraInfo on /camera/camera_info"),
        (lambda *given: drive.one_camera(*given, encoding="32FC1"), "'32FC1' is not read"),
        (lambda *given: drive.one_camera(*given, encoding="rgba8"), "are not 320x240 pixels of rgba8"),
        (lambda *given: drive.one_camera(*given, lambda rgb: rgb[:100]), "320x100"),
        (lambda *given: drive.one_camera(*given, np.zeros_like), "no_texture"),
    ]:
        drive.cameras = cameras
        told(robot, drive, "pose", words)
    assert "no images on /camera/image_raw" in robot.log.read_text()
    drive.cameras = lambda *given: drive.one_camera(
        *given, lambda rgb: cv2.cvtColor(rgb, cv2.COLOR_RGB2BGRA), "bgra8"
    )
    drive.assert_true(hear(robot, drive, "/pose"))
    assert not robot.heard["/tf"]


def test_a_rig_of_compressed_images_is_localized_by_its_second_camera(start, server, room):
    robot = start(server=server.address, images="[/front/image,/side/image]", image_transport="compressed")
    drive, front_from_side = Drive(room), from_step([0.2, 0, 0, 0, 0.3, 0])
    look = cache(
        lambda photo: room.scenery.look(front_from_side.inverse() @ photo.camera_from_world, room.camera)[0]
    )

    def cameras(photo, time_ns):
        yield "/tf", transform("optical", "side", front_from_side)
        for name, frame, rgb in (("front", "optical", 0 * pixels(photo)), ("side", "side", look(photo))):
            data, late = np.frombuffer(encode(rgb), np.uint8), 10**6 * (name == "side")
            yield f"/{name}/camera_info", camera_info(room.camera, frame)
            yield (
                f"/{name}/image/compressed",
                message("sensor_msgs/msg/CompressedImage", frame, time_ns + late, format="jpeg", data=data),
            )

    drive.cameras = cameras
    drive.assert_true(hear(robot, drive, "/pose"))


def test_an_initial_pose_rules_out_other_places_until_one_that_fits_is_given(start, server, room):
    robot, drive = start(*CAMERA, server=server.address), Drive(room)
    hear(robot, drive, "/pose")
    drive.more = [("/initialpose", initial_pose([50, 0, 0]))]
    told(robot, drive, "pose", "outside_radius")
    drive.more = [("/initialpose", initial_pose([0, 0, 0]))]
    told(robot, drive, "pose", "localized")


def test_a_robot_that_is_carried_off_the_map_stops_its_transform(start, server, room, other_room):
    robot, drive = start(*CAMERA, server=server.address), Drive(room)
    hear(robot, drive, "/tf", 30)
    drive.cameras = lambda _, time_ns: drive.one_camera(other_room.query_photos[3], time_ns)
    told(robot, drive, "map to odom", "the map is not where the odometry puts it")
    robot.heard["/tf"].clear()
    hear(robot, drive, "/diagnostics", 2)
    assert not robot.heard["/tf"]


def test_it_outlives_its_server_and_notices_a_reset_meanwhile(start, maps, room):
    drive = Drive(room)
    with running_server(maps) as first:
        robot = start(*CAMERA, server=first.address)
        hear(robot, drive, "/tf", 30)
    told(robot, drive, "pose", "is unavailable")
    assert_close(pose_of(hear(robot, drive, "/tf")), MAP_FROM_ODOM)
    drive.map_from_odom = from_step([-3, 4, 0, 0, 0, -1])
    told(robot, drive, "map to odom", "was reset")
    robot.heard["/tf"].clear()
    with running_server(maps, "--listen", first.address):
        robot.play(drive, until=lambda: len(robot.heard["/tf"]) > 10)
    for heard in robot.heard["/tf"]:
        assert_close(pose_of(heard), drive.map_from_odom)


def test_tls_and_a_token_that_is_put_right_while_it_runs(start, maps, room, tmp_path):
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=server "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key -out pem"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    key, pem, tokens, token = (tmp_path / name for name in ("key", "pem", "tokens", "token"))
    tokens.write_text("a" * 24)
    token.write_text("b" * 24)
    with running_server(maps, f"--tls-cert={pem}", f"--tls-key={key}", f"--token-file={tokens}") as server:
        robot, drive = start(*CAMERA, server=server.address, tls_ca=pem, token_file=token), Drive(room)
        told(robot, drive, "server", "token")
        token.write_text("a" * 24 + "\r\n")
        drive.assert_true(hear(robot, drive, "/pose"))
    assert "a" * 24 not in robot.log.read_text()


def test_a_scene_that_the_server_lacks_is_named(start, server, room):
    told(start(*CAMERA, server=server.address, scene=2024), Drive(room), "pose", "2024")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("connected", [True, False])
def test_a_signal_ends_it_cleanly(start, maps, server, room, number, connected):
    # The server's other port speaks no gRPC.
    robot, drive = start(*CAMERA, server=server.address if connected else server.metrics_address), Drive(room)
    told(robot, drive, "camera", "receiving")
    told(robot, drive, "pose", "localized" if connected else "no pose")
    robot.node.send_signal(number)
    assert robot.node.wait(10) == 0
    assert "Traceback" not in robot.log.read_text()


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"axes": "unity"}, "axes is 'unity'"),
        ({"token_file": "absent"}, "absent"),
        ({"tls_key": "key"}, "both"),
    ],
)
def test_a_bad_parameter_ends_it_with_one_line(start, server, parameters, words):
    robot = start(server=server.address, **parameters)
    assert robot.node.wait(30) == 2
    (line,) = robot.log.read_text().splitlines()
    assert words in line

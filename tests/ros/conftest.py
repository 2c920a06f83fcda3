"""test_node.py runs only under scripts/test_ros.sh. The other tests need no ROS."""

import itertools
import os
import pickle
import subprocess
import threading
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.ros.recording import ROS

HERE = Path(__file__).parent
PACKAGE = HERE.parents[1] / "examples" / "ros2"
_HEARD = {
    "/pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/map_to_odom": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/tf": "geometry_msgs/msg/TransformStamped",
    "/diagnostics": "diagnostic_msgs/msg/DiagnosticArray",
}
_DOMAINS = itertools.count(1)  # so that no test hears the one before


class Robot:
    """The node, and a bridge through which a test plays messages to it and hears its own."""

    def __init__(self, node, bridge, log):
        self.node, self.log, self._bridge = node, log, bridge
        self.heard = defaultdict(list)
        threading.Thread(target=self._listen, daemon=True).start()

    def play(self, recording, until, seconds=60):
        """`recording` gives the (topic, message) of one instant after another, ten to the second."""
        end = time.monotonic() + seconds
        while not until():
            assert self.node.poll() is None, self.log.read_text()
            assert time.monotonic() < end, self.log.read_text()
            for topic, message in next(recording, ()):
                data = bytes(ROS.serialize_cdr(message, message.__msgtype__))
                pickle.dump((topic, message.__msgtype__, data), self._bridge.stdin)
                self._bridge.stdin.flush()
            time.sleep(0.1)

    def says(self, name):
        """The message of its latest diagnostic of that name."""
        arrays = self.heard["/diagnostics"][-1:]
        return "".join(each.message for array in arrays for each in array.status if each.name.endswith(name))

    def _listen(self):
        while self._bridge.stdout.peek(1):
            topic, kind, data = pickle.load(self._bridge.stdout)
            message = ROS.deserialize_cdr(data, kind)
            if topic != "/tf" or message.header.frame_id == "map":
                self.heard[topic].append(message)


@pytest.fixture(scope="session")
def ros():
    if not (folder := os.environ.get("SPLATHLOC_TEST_ROS")):
        pytest.skip("run `make test-ros`")
    return Path(folder)


@pytest.fixture(scope="session")
def installed(ros, tmp_path_factory):
    """The package's prefix, as colcon has built it."""
    workspace = tmp_path_factory.mktemp("workspace")
    subprocess.run(
        [ros / "bin/colcon", "build", "--paths", PACKAGE],
        cwd=workspace,
        check=True,
        stdout=subprocess.DEVNULL,
    )
    return workspace / "install" / "splathloc_ros"


@pytest.fixture
def start(ros, installed, tmp_path):
    """Starts the node with some parameters, as `ros2 run` would, or else from its `script`."""
    dds = "FASTDDS" if any(ros.glob("lib/*/site-packages/fastdds")) else "FASTRTPS"  # before Kilted
    environment = os.environ | {
        "ROS_DOMAIN_ID": str(next(_DOMAINS)),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",  # which leaves discovery to the profile
        f"{dds}_DEFAULT_PROFILES_FILE": str(HERE / "loopback.xml"),
        "ROS_LOG_DIR": str(tmp_path),
        "PYTHONPATH": str(HERE / "stand_ins"),
    }

    def started(*arguments, script=False, **parameters):
        python, log = ros / "bin/python", tmp_path / "node.log"
        sourced = 'source "$0/../setup.bash" && exec "$0/lib/splathloc_ros/localizer" "$@"'
        program = [python, PACKAGE / "localizer_node.py"] if script else ["bash", "-c", sourced, installed]
        flags = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
        file = stack.enter_context(log.open("wb"))
        node = run([*program, "--ros-args", *arguments, *flags], stdout=file, stderr=file)
        listening = [f"{topic}={kind}" for topic, kind in _HEARD.items()]
        bridge = run([python, HERE / "bridge.py", *listening], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        return Robot(node, bridge, log)

    def run(command, **streams):
        process = subprocess.Popen(command, env=environment, **streams)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield started

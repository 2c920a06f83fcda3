#!/usr/bin/env bash
# Runs the ROS 2 node under a real rclpy (Linux). Arguments go to pytest.
#
# ROS comes from unofficial wheels, into an environment of its own. The tests run in a network namespace
# that has only loopback, and tests/ros/loopback.xml keeps DDS to unicast there.
set -euo pipefail
cd "$(dirname "$0")/.."

ros=$PWD/build/ros
if ! cmp -s tests/ros/requirements.txt "$ros/requirements.txt"; then
    "${PYTHON:-python3}" -m venv --clear "$ros"
    "$ros/bin/pip" install --quiet --disable-pip-version-check -r tests/ros/requirements.txt --editable client
    cp tests/ros/requirements.txt "$ros"
fi

isolate=(unshare --net --pid --fork --kill-child --mount-proc)
if [ "$(id -u)" != 0 ]; then isolate+=(--map-root-user); fi

SPLATHLOC_TEST_ROS=$ros exec "${isolate[@]}" \
    bash -c 'ip link set lo up && .venv/bin/pytest tests/ros "$@"; exit' -- "$@"

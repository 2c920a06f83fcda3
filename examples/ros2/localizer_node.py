"""Runs the ROS 2 node without building its package. docs/ros.md is its manual.

python examples/ros2/localizer_node.py --ros-args -p scene:=warehouse -r image:=/camera/image_raw
"""

import sys

from splathloc_ros.node import main

sys.exit(main())

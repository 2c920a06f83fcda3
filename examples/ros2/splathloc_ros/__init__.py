"""A ROS 2 node over the thin client. Only `node` imports ROS."""

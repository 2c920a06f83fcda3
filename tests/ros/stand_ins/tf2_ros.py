"""What the node uses of tf2_ros, which has no wheel. /tf carries single TransformStamped messages.

It keeps each frame's newest transform only, and a stamp of 0 makes one static.
"""

import numpy as np
from geometry_msgs.msg import TransformStamped

from splathloc_ros.messages import nanoseconds, read_pose, write_header, write_pose


class TransformException(Exception):
    pass


class Buffer:
    def __init__(self):
        self._by_child = {}

    def add(self, message):
        self._by_child[message.child_frame_id] = message

    def lookup_transform(self, target_frame, source_frame, time):
        target, source = self._ancestry(target_frame), self._ancestry(source_frame)
        common = next((frame for frame in source if frame in target), None)
        if common is None:
            raise TransformException(f'"{target_frame}" and "{source_frame}" are not in one tree.')
        (from_target, target_stamps), (from_source, source_stamps) = target[common], source[common]
        newest = min(filter(None, target_stamps + source_stamps), default=0)
        if newest and time.nanoseconds > newest:
            raise TransformException("Lookup would require extrapolation into the future.")
        message = TransformStamped(child_frame_id=source_frame)
        write_header(message.header, target_frame, time.nanoseconds or newest)
        transform = message.transform
        write_pose(transform.translation, transform.rotation, np.linalg.inv(from_target) @ from_source)
        return message

    def _ancestry(self, frame):
        """For it and each frame above it: that_from_frame, and the stamps on the way."""
        matrix, stamps = np.eye(4), []
        found = {frame: (matrix, stamps)}
        while message := self._by_child.get(frame):
            matrix = read_pose(message.transform.translation, message.transform.rotation).matrix @ matrix
            frame, stamps = message.header.frame_id, [*stamps, nanoseconds(message.header.stamp)]
            found[frame] = matrix, stamps
        return found


class TransformListener:
    def __init__(self, buffer, node):
        node.create_subscription(TransformStamped, "/tf", buffer.add, 100)


class TransformBroadcaster:
    def __init__(self, node):
        self.sendTransform = node.create_publisher(TransformStamped, "/tf", 100).publish

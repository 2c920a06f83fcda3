"""ROS 2 messages, as rosbags' types."""

import numpy as np
from rosbags.typesys import Stores, get_typestore

from splathloc.geometry.pose import Pose

ROS = get_typestore(Stores.ROS2_HUMBLE)


def message(name, frame="", time_ns=0, **given):
    """rosbags' types have no defaults, so the other fields are filled with zeros."""
    zeros = {}
    for field, (kind, detail) in ROS.fielddefs[name][1]:
        if kind.name == "NAME":
            zeros[field] = message(detail)
        elif kind.name == "BASE":
            zeros[field] = "" if detail[0] == "string" else 0
        else:
            zeros[field] = np.zeros(detail[1])
    made = ROS.types[name](**zeros | given)
    if "header" in zeros:
        made.header.frame_id = frame
        made.header.stamp.sec, made.header.stamp.nanosec = divmod(time_ns, 10**9)
    return made


def image(samples, encoding, frame="optical", time_ns=0, padding=0, **given):
    """`samples` are (H, W, ...) in the order of the encoding."""
    height, width = samples.shape[:2]
    rows = np.pad(np.ascontiguousarray(samples).view(np.uint8).reshape(height, -1), ((0, 0), (0, padding)))
    fields = {"height": height, "width": width, "step": rows.shape[1], "data": rows.ravel()} | given
    return message("sensor_msgs/msg/Image", frame, time_ns, encoding=encoding, **fields)


def camera_info(camera, frame="optical", baseline=0.0, **given):
    lens = camera.pinhole
    k = np.array([[lens.fx, 0, lens.cx - 0.5], [0, lens.fy, lens.cy - 0.5], [0, 0, 1]])
    fields = {
        "height": lens.height,
        "width": lens.width,
        "distortion_model": "plumb_bob",
        "d": np.zeros(5),
        "k": k.ravel(),
        "r": np.eye(3).ravel(),
        "p": np.c_[k, [-lens.fx * baseline, 0, 0]].ravel(),
    }
    return message("sensor_msgs/msg/CameraInfo", frame, **fields | given)


def odometry(odom_from_base, time_ns):
    made = message("nav_msgs/msg/Odometry", "odom", time_ns, child_frame_id="base_link")
    _write(made.pose.pose.position, made.pose.pose.orientation, odom_from_base)
    return made


def transform(parent, child, parent_from_child, time_ns=0):
    made = message("geometry_msgs/msg/TransformStamped", parent, time_ns, child_frame_id=child)
    _write(made.transform.translation, made.transform.rotation, parent_from_child)
    return made


def initial_pose(position, frame="map", sigma=0.5):
    made = message("geometry_msgs/msg/PoseWithCovarianceStamped", frame)
    _write(made.pose.pose.position, made.pose.pose.orientation, Pose(np.eye(3), np.asarray(position, float)))
    made.pose.covariance[[0, 7]] = sigma**2
    return made


def pose_of(heard):
    """Of a PoseWithCovarianceStamped or a TransformStamped."""
    if hasattr(heard, "pose"):
        shift, turn = heard.pose.pose.position, heard.pose.pose.orientation
    else:
        shift, turn = heard.transform.translation, heard.transform.rotation
    return Pose.from_quaternion([turn.w, turn.x, turn.y, turn.z], [shift.x, shift.y, shift.z])


def _write(position, turn, pose):
    position.x, position.y, position.z = pose.translation
    turn.w, turn.x, turn.y, turn.z = pose.wxyz

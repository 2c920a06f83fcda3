"""Writes ROS bags. A message is its type's name and those of its fields that are not zero."""

import re
import struct

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore


def write_bag(path, messages, compression=None):
    """`messages` are (topic, seconds, message). The name picks the format: .bag, *mcap, or else SQLite."""
    ros1 = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if "tf2_msgs/msg/TFMessage" not in store.types:
        store.register(
            get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
        )
    plugin = rosbag2.StoragePlugin.MCAP if path.name.endswith("mcap") else rosbag2.StoragePlugin.SQLITE3
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    video = "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format"
    store.register(get_types_from_msg(video, "foxglove_msgs/msg/CompressedVideo"))
    writer = rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=8, storage_plugin=plugin)
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for topic, seconds, (kind, fields) in sorted(messages, key=lambda message: message[1]):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            stamp = round(seconds * 1e9)
            # The recorder hears of a message a little after its stamp.
            writer.write(
                connections[topic], stamp + 30_000_000, serialize(_built(store, kind, fields, stamp), kind)
            )
    return path


def _built(store, kind, fields, stamp):
    if kind.endswith("/Time"):
        fields = dict(zip(("sec", "nanosec"), divmod(stamp, 10**9), strict=True))
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        value = fields.get(name.lower())
        if node == Nodetype.NAME:
            values[name] = _built(store, detail, value or {}, stamp)
        elif node == Nodetype.BASE:
            values[name] = value or ("" if detail[0] == "string" else 0)
        elif detail[0][0] == Nodetype.NAME:
            values[name] = [_built(store, detail[0][1], each, stamp) for each in value]
        else:
            values[name] = np.array([0] * detail[1] if value is None else value, detail[0][1][0]).ravel()
    return store.types[kind](**values)


def image(pixels, encoding="rgb8", frame="optical", padding=0):
    rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
    data = np.pad(rows, ((0, 0), (0, padding)))
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": data.shape[1]}
    return "sensor_msgs/msg/Image", {
        "header": {"frame_id": frame},
        "encoding": encoding,
        "data": data,
        **size,
    }


def compressed(content, frame="optical", form="rgb8; jpeg compressed bgr8"):
    fields = {"format": form, "data": np.frombuffer(content, np.uint8)}
    return "sensor_msgs/msg/CompressedImage", {"header": {"frame_id": frame}, **fields}


def foxglove_video(content, form):
    fields = {"format": form, "data": np.frombuffer(content, np.uint8), "frame_id": "optical"}
    return "foxglove_msgs/msg/CompressedVideo", fields


def rvl(counts):
    """compressed_depth_image_transport's RVL, after its header of twelve bytes."""
    values, numbers, previous = counts.ravel().tolist(), [], 0
    for run in re.finditer("(?=.)(0*)(1*)", "".join("01"[value > 0] for value in values)):
        numbers += [len(run[1]), len(run[2])]
        for value in values[run.start(2) : run.end(2)]:
            numbers.append(2 * (value - previous) if value >= previous else 2 * (previous - value) - 1)
            previous = value
    nibbles = ""
    for number in numbers:
        *low, top = (int(digit) for digit in f"{number:o}"[::-1])
        nibbles += "".join(f"{digit + 8:x}" for digit in low) + str(top)
    words = [int(word.ljust(8, "0"), 16) for word in re.findall(".{1,8}", nibbles)]
    return struct.pack(f"<{2 + len(words)}I", *counts.shape[::-1], *words)


def camera_info(camera, distortion=(0, 0, 0, 0, 0), frame="", baseline=0):
    k = camera.pinhole.matrix - [[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]]
    fields = {"k": k, "p": np.c_[k, k @ [-baseline, 0, 0]], "d": distortion, "distortion_model": "plumb_bob"}
    return "sensor_msgs/msg/CameraInfo", {
        "header": {"frame_id": frame},
        "width": camera.width,
        "height": camera.height,
        **fields,
    }


def _parts(pose):
    return dict(zip("xyz", pose.translation, strict=True)), dict(zip("wxyz", pose.wxyz, strict=True))


def tf(*links):
    """Each link is (parent, child, parent_from_child)."""
    transforms = [
        {
            "header": {"frame_id": parent},
            "child_frame_id": child,
            "transform": dict(zip(("translation", "rotation"), _parts(pose), strict=True)),
        }
        for parent, child, pose in links
    ]
    return "tf2_msgs/msg/TFMessage", {"transforms": transforms}


def pose_stamped(parent, pose):
    fields = dict(zip(("position", "orientation"), _parts(pose), strict=True))
    return "geometry_msgs/msg/PoseStamped", {"header": {"frame_id": parent}, "pose": fields}


def odometry(parent, child, pose):
    fields = pose_stamped(parent, pose)[1]
    return "nav_msgs/msg/Odometry", fields | {"child_frame_id": child, "pose": {"pose": fields["pose"]}}

"""Finds a bag's camera, and decodes its images."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cv2
import numpy as np

from splathloc.captures.bags.bag import Bag, part_notes
from splathloc.captures.files import some
from splathloc.captures.images.photos import MAX_PIXELS, Photo, decode_photo, eight_bit
from splathloc.captures.images.video import decode_stream
from splathloc.captures.text import naming
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc_client.calibration import from_fields
from splathloc_client.calibration_fields import Fields

IMAGE_KINDS = ("Image", "CompressedImage", "CompressedVideo", "FFMPEGPacket")

# Each encoding's channels, and OpenCV's name for its conversion to RGB.
_ENCODINGS = {
    **{order: (len(order), f"{order.upper()}2RGB") for order in ("rgb", "bgr", "rgba", "bgra")},
    **{f"bayer_{tile}": (1, f"Bayer{tile.upper()}2RGB") for tile in ("rggb", "bggr", "gbrg", "grbg")},
    **{form: (2, f"YUV2RGB_{form.upper()}") for form in ("uyvy", "yuyv")},
    **{form: (1, f"YUV2RGB_{form.upper()}") for form in ("nv12", "nv21")},
    "mono": (1, "GRAY2RGB"),
}
_ALIASES = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "yuv422": "uyvy", "yuv422_yuy2": "yuyv"}
_CODECS = {"h264": "264|avc", "hevc": "265|hevc", "vp9": "vp9", "libdav1d": "av1"}  # by a message's format
_DEPTH = re.compile(r"16uc1|32fc1|compresseddepth")
_NO_DEPTH = re.compile(r"(?i)disparity|confidence|(?<![a-z])(ir|infra)(?![a-z])|infrared|thermal|amplitude")
_NO_PHOTOS = re.compile(r"(?i)depth(?![-_]?(cam|ai))|disparity|confidence|mask")
_SECOND = re.compile(r"(?i)right|cam(era)?_?[1-9]|infra2|fisheye2")
_RECTIFIED = re.compile(r"(?i)(?<![a-z])rect")


@dataclass(frozen=True)
class CameraTopic:
    topic: str
    frame: str
    camera: Camera | None
    frame_from_camera: Pose
    others: tuple[str, ...]  # the bag's other image topics
    remarks: tuple[str, ...]  # on the bag's files and the calibration

    def notes(self, *also_used: str | None) -> tuple[str, ...]:
        unused = [other for other in self.others if other not in also_used]
        choice = f" Not used: {some(unused, 6)}. To choose, pass --topic." if unused else ""
        return f"The images are those of {self.topic}.{choice}", *self.remarks


def photo_topics(bag: Bag) -> list[str]:
    firsts = {topic: bag.first(topic) for topic in bag.topics(*IMAGE_KINDS)}
    return [t for t, image in firsts.items() if not (_DEPTH.search(encoding_of(image)) or is_depth(t, image))]


def is_depth(topic: str, image: Any) -> bool:
    """Some drivers call their depth mono16, and others their infrared 16UC1."""
    encoding = encoding_of(image)
    named = encoding.startswith("mono16") and _NO_PHOTOS.search(topic) and "depth" in topic.lower()
    return bool(_DEPTH.search(encoding) or named) and not _NO_DEPTH.search(topic)


def find_camera(bag: Bag, named: Collection[str], camera: Camera | None) -> CameraTopic:
    """Of several image topics, a colour one with a calibration, and the left of a pair."""

    def rank(topic: str) -> tuple[bool, ...]:
        grey = bool(re.search("mono|8uc1", encoding_of(bag.first(topic))))
        return bool(_NO_PHOTOS.search(topic)), not _info_topic(bag, topic), grey, bool(_SECOND.search(topic))

    topic = bag.named(named, *IMAGE_KINDS) or min(photo_topics(bag), key=rank, default=None)
    if topic is None:
        raise InputError(f"{bag.path} holds no photos. It has {some(sorted(bag.kinds), 20) or 'no topics'}.")
    frame, offset, remarks = bag.frame_of(topic), Pose.identity(), part_notes(bag.path)
    if info := info_of(bag, topic):
        frame = frame or bag.frame_of(info["topic"])
        offset = _offset(bag, frame, info["p"])
        if camera is None and not info["k"][0]:  # how a driver says that the camera was never calibrated
            remarks.append(f"{bag.path}, {info['topic']} holds no calibration.")
        elif camera is None:
            with naming(f"{bag.path}, {info['topic']} cannot be used without --camera"):
                camera = Camera(*from_fields(info, remarks.append))
    others = tuple(other for other in bag.topics(*IMAGE_KINDS) if other != topic)
    return CameraTopic(topic, frame, camera, offset, others, tuple(remarks))


def images_on(bag: Bag, topic: str) -> Iterator[tuple[float, Callable[[], Photo]]]:
    """Each image's time, and what decodes it or raises InputError. There is at least one."""
    messages, form = bag.messages(topic), encoding_of(bag.first(topic))
    if codec := next((codec for codec, names in _CODECS.items() if re.search(names, form)), None):
        frame = None
        for frame in decode_stream(codec, ((each.time, each.fields.data.tobytes()) for each in messages)):
            yield frame.time, frame.photo
        if frame is None:
            raise InputError(f"{bag.path}: {topic} is {form[:40]} video, and has no keyframe to start from.")
    for each in messages:
        yield each.time, partial(_decode_image, each.fields, f"{topic} at {each.time:.3f} s")


def _decode_image(image: Any, name: str) -> Photo:
    if hasattr(image, "format"):
        if "zstd" in image.format:  # the plugin's releases pack it in different ways
            raise InputError(f"{name} has the format zstd. Republish it as raw or compressed images.")
        photo = decode_photo(image.data.tobytes(), name)
        pattern = re.match(r"bayer_[rgb]{4}", image.format)  # a mosaic that was compressed as a grey image
        if pattern and pattern[0] in _ENCODINGS and photo.pixels.shape[1] == photo.width:
            return _as_rgb(photo.pixels[..., 0], pattern[0])
        return photo
    encoding = _ALIASES.get(encoding_of(image), encoding_of(image))
    layout = re.sub("(8|16)$", "", encoding)
    if layout not in _ENCODINGS:
        cause = "is no photo's" if _DEPTH.search(encoding) else "is not read"
        raise InputError(f"{name} has the encoding {image.encoding[:40]!r}, which {cause}. Pass --topic.")
    values = raw_values(image, name, "u2" if encoding.endswith("16") else "u1", _ENCODINGS[layout][0])
    return _as_rgb(eight_bit(values) if values.itemsize > 1 else values, layout)


def _as_rgb(pixels: np.ndarray, layout: str) -> Photo:
    conversion = getattr(cv2, f"COLOR_{_ENCODINGS[layout][1]}", None)
    return Photo.from_array(pixels if layout == "rgb" else cv2.cvtColor(pixels, conversion))


def raw_values(image: Any, name: str, dtype: str, channels: int = 1) -> np.ndarray:
    """(rows, width, channels) of an Image message, without the padding of its rows."""
    kind = np.dtype(dtype).newbyteorder(">" if image.is_bigendian else "<")
    planar, row = encoding_of(image).startswith("nv"), image.width * channels * kind.itemsize
    rows = image.height * 3 // 2 if planar else image.height
    odd = ((planar or channels == 2) and image.width % 2) or (planar and image.height % 2)
    whole = row <= image.step and len(image.data) == image.step * rows
    if odd or not whole or not 4 <= image.width * image.height <= MAX_PIXELS:
        raise InputError(
            f"{name} has {len(image.data)} bytes for {image.width}x{image.height} pixels of "
            f"{image.encoding[:40]}: it is damaged, or over the limit of {MAX_PIXELS / 1e6:g} megapixels."
        )
    return np.array(image.data.reshape(rows, -1)[:, :row]).view(kind).reshape(rows, -1, channels)


def encoding_of(image: Any) -> str:
    return str(image.format if hasattr(image, "format") else image.encoding).lower()


def info_of(bag: Bag, topic: str) -> Fields | None:
    """The CameraInfo of an image topic. Rectified images take its projection matrix and no distortion."""
    if (info_topic := _info_topic(bag, topic)) is None:
        return None
    info = bag.first(info_topic)
    k, d, p = (_array(info, key) for key in "kdp")
    fields = vars(info) | {"topic": info_topic, "roi": vars(info.roi), "p": p}
    if _RECTIFIED.search(topic) and p[0]:
        return fields | {"k": p.reshape(3, 4)[:, :3].ravel(), "d": [], "distortion_model": ""}
    return fields | {"k": k, "d": d}


def _array(info: Any, key: str) -> np.ndarray:
    return np.asarray(getattr(info, key if hasattr(info, key) else key.upper()))  # ROS 1 has capitals


def _info_topic(bag: Bag, topic: str) -> str | None:
    """The camera_info in the image's own namespace, or else the only one with its frame or of its bag."""
    infos = bag.topics("CameraInfo")
    # The RealSense SDK records NAME/image/data and NAME/info/camera_info.
    if own := [t for t in infos if topic.startswith(t.rpartition("/")[0].removesuffix("/info") + "/")]:
        return max(own, key=lambda t: (t.count("/"), topic.startswith(t.removesuffix("camera_info"))))
    if len(bag.topics(*IMAGE_KINDS)) > 1:
        infos = [info for info in infos if bag.frame_of(info) == bag.frame_of(topic) != ""]
    return infos[0] if len(infos) == 1 else None


def _offset(bag: Bag, frame: str, p: np.ndarray) -> Pose:
    """P places a stereo pair's second camera in the first one's frame, which its images may not have."""
    firsts = {bag.frame_of(info) for info in bag.topics("CameraInfo") if not _array(bag.first(info), "p")[3]}
    if not ((frame in firsts or re.search("left|infra1", frame)) and np.isfinite(p).all() and p[0] and p[5]):
        return Pose.identity()
    return Pose(np.eye(3), np.array([-p[3] / p[0], -p[7] / p[5], 0]))

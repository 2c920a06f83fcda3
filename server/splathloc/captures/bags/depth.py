"""Finds the depth images that go with a bag's camera, and decodes them."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from splathloc.captures.bags.bag import Bag
from splathloc.captures.bags.images import CameraTopic, encoding_of, info_of, is_depth, raw_values
from splathloc.captures.images.depth import (
    MAX_DELAY,
    decode_values,
    fault_notes,
    millimetres,
    nearest_in_time,
)
from splathloc.captures.images.photos import MAX_PIXELS
from splathloc.captures.workspace import write_image
from splathloc.errors import InputError
from splathloc.progress import track

_SAME_LENS = 0.02  # of the image's side
# compressed_depth_image_transport's: a format, and the two numbers that quantise inverse depth.
_HEADER = struct.Struct("<iff")
_SIZE = struct.Struct("<II")  # columns, rows
_MAX_NIBBLES = 9  # of one number, which at most counts MAX_PIXELS


def find_depth(bag: Bag, images: CameraTopic) -> tuple[str | None, list[str]]:
    """A topic that is registered to the photos: it has their frame, and their intrinsics if it has any."""
    topics = [topic for topic in images.others if is_depth(topic, bag.first(topic))]
    for topic in topics:
        if bag.frame_of(topic) == images.frame and _same_lens(bag, topic, images.topic):
            return topic, [f"The depth images are those of {topic}."]
    return None, [
        f"The depth of {topic} is not used: it has another frame or lens than {images.topic}. "
        "Record the depth that is aligned to that camera."
        for topic in topics[:1]
    ]


def extract_depth(bag: Bag, topic: str, times: Mapping[Path, float]) -> list[str]:
    """Writes each path that has a depth image near its time, in millimetres, and gives notes."""
    if all(path.exists() for path in times):
        return []
    stamps = np.array([message.time for message in bag.messages(topic)])
    wanted: dict[int | None, list[Path]] = {}
    for path, nearest in zip(times, nearest_in_time(stamps, times.values()), strict=True):
        wanted.setdefault(nearest, []).append(path)
    late, faults = len(wanted.get(None, ())), []
    for index, message in enumerate(track(bag.messages(topic), "Extracting depth", len(stamps))):
        for path in (path for path in wanted.get(index, ()) if not path.exists()):
            try:
                write_image(path, _counts(message.fields, f"{topic} at {message.time:.3f} s"))
            except InputError as error:
                faults.append(error)
    notes = [f"{late} photos have no depth image within {MAX_DELAY:g} s of their stamp."] if late else []
    return notes + fault_notes(faults)


def _same_lens(bag: Bag, *topics: str) -> bool:
    lenses = [
        np.divide(info["k"][:6], np.repeat([info["width"], info["height"]], 3))
        for topic in topics
        if (info := info_of(bag, topic)) and info["k"][0] and info["width"] and info["height"]
    ]
    return len(lenses) < 2 or bool(np.ptp(lenses, axis=0).max() <= _SAME_LENS)


def _counts(image: Any, name: str) -> np.ndarray:
    """By REP 118, floating-point depth is in metres and 16-bit depth in millimetres."""
    encoding = encoding_of(image)
    in_metres = encoding.startswith("32f")
    if not hasattr(image, "format"):
        values = raw_values(image, name, "f4" if in_metres else "u2")[..., 0]
        return millimetres(values) if in_metres else values.astype(np.uint16)
    content = image.data.tobytes()
    quantised = "compresseddepth" in encoding and not content.startswith(b"\x89PNG")
    decode = decode_rvl if "compresseddepth rvl" in encoding else decode_values
    values = decode(content[_HEADER.size :] if quantised else content, name)
    if values.dtype != np.uint16 or (in_metres and not quantised):
        raise InputError(f"{name} was compressed as a picture, so it holds no distances.")
    if not in_metres:
        return values
    _, scale, offset = _HEADER.unpack_from(content)
    with np.errstate(all="ignore"):
        return millimetres(np.where(values > 0, scale / (values - offset), 0))


def decode_rvl(content: bytes, name: str) -> np.ndarray:
    """(H, W) uint16 from RVL (Wilson, "Fast Lossless Depth Image Compression", 2017), as ROS frames it.

    Each run is a count of zeros, a count of readings, and a step to each reading.
    """
    damaged = InputError(f"{name} cannot be decoded: its RVL data is damaged or cut short.")
    width, height = _SIZE.unpack_from(content) if len(content) >= _SIZE.size + 4 else (0, 0)
    if not 0 < width * height <= MAX_PIXELS or (numbers := _numbers(content[_SIZE.size :])) is None:
        raise damaged
    has_reading, is_step = np.zeros(width * height, bool), np.zeros(len(numbers), bool)
    pixel = place = 0
    while pixel < width * height and place + 2 <= len(numbers):
        zeros, readings = numbers[place : place + 2].tolist()
        pixel, place = pixel + zeros + readings, place + 2 + readings
        has_reading[pixel - readings : pixel] = is_step[place - readings : place] = True
    if pixel != width * height or place > len(numbers):
        raise damaged
    steps, counts = numbers[is_step], np.zeros(width * height, np.uint16)
    counts[has_reading] = np.cumsum(np.where(steps % 2, -(steps + 1), steps) // 2)  # odd ones are negative
    return counts.reshape(height, width)


def _numbers(content: bytes) -> np.ndarray | None:
    """Words are read from their top nibble down. Each has three bits, lowest first, and 8 if more follow."""
    octets = np.frombuffer(content, "<u4", len(content) // 4).astype(">u4").view(np.uint8)
    nibbles = np.c_[octets >> 4, octets & 15].ravel()
    ends = np.flatnonzero(nibbles < 8) + 1
    lengths = np.diff(ends, prepend=0)
    if not len(ends) or lengths.max() > _MAX_NIBBLES:
        return None
    places = np.arange(ends[-1]) - np.repeat(ends - lengths, lengths)
    return np.add.reduceat((nibbles[: ends[-1]] & 7).astype(np.int64) << 3 * places, ends - lengths)

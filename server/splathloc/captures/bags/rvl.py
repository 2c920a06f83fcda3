"""Decodes RVL depth (Wilson, "Fast Lossless Depth Image Compression", 2017), as ROS frames it."""

import struct

import numpy as np

from splathloc.captures.images.photos import MAX_PIXELS
from splathloc.errors import InputError

_SIZE = struct.Struct("<II")  # columns, rows
_MAX_NIBBLES = 9  # of one number, which at most counts MAX_PIXELS


def decode_rvl(content: bytes, name: str) -> np.ndarray:
    """(H, W) uint16. Each run is a count of zeros, a count of readings, and a step to each reading."""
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

"""Finds a photo's masks, and tests whether they can be used."""

from pathlib import Path

import cv2
import numpy as np

from splathloc.captures.files import Finder
from splathloc.captures.images.photos import check_pixels, read_file, read_header, same_shape
from splathloc.errors import InputError


def find_mask(masks: Finder, name: str) -> Path | None:
    """COLMAP's a.jpg.png, or a.png."""
    return masks.find(f"{name}.png") or masks.find(f"{name.rpartition('.')[0]}.png")


def check_overlay(path: Path, name: str, width: int, height: int) -> None:
    """A mask or a depth image may have any size, but must have the shape of its photo's stored pixels."""
    header = read_header(path)
    if not same_shape(header.width, header.height, width, height):
        raise InputError(
            f"{path} is {header.width}x{header.height} but its photo {name} is {width}x{height}, "
            "another aspect ratio. It must cover the same view."
        )


def check_mask_pixels(path: Path) -> None:
    """Training decodes masks with OpenCV, which reads fewer formats than a photo may have."""
    check_pixels(path)
    if cv2.imdecode(np.frombuffer(read_file(path), np.uint8), cv2.IMREAD_GRAYSCALE) is None:
        raise InputError(f"{path} cannot be decoded. Save it as a PNG.")

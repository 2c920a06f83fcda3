"""Depth images in millimetres, with the confidence maps that phones write beside them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from splathloc.captures.capture import Capture, DepthImage, PosedPhoto
from splathloc.captures.images.depth import check_depth_mode, fault_notes, read_values
from splathloc.captures.readers.reader import Request
from splathloc.captures.workspace import write_image
from splathloc.errors import InputError
from splathloc.progress import track

Decoder = Callable[[Path], np.ndarray]


def with_depth(
    photos: Sequence[PosedPhoto],
    files: Sequence[tuple[Path | None, Path | None]],
    request: Request,
    decode: Decoder | None = None,
    decode_confidence: Decoder = read_values,
) -> Capture:
    """The capture, in metres, with each photo's depth and confidence file if it has them.

    Depth is a 16-bit image in millimetres, or a file from which `decode` makes one. Readings of the lowest
    confidence are the sensor's guesses, so they are removed in a working copy.
    """
    work = request.workspace.folder("depth", [path for pair in files for path in pair if path])
    unit = 1 / (request.depth_scale or 1000)
    found, faults = [], []
    for index, (photo, (depth, confidence)) in enumerate(
        track(list(zip(photos, files, strict=True)), "Reading depth")
    ):
        try:
            if depth and (confidence or decode):
                copy = work / f"{index}.png"
                if not copy.exists():
                    counts = (decode or _counts)(depth)
                    write_image(copy, _sure(counts, confidence, decode_confidence) if confidence else counts)
                depth = copy
        except InputError as error:
            depth = None
            faults.append(error)
        found.append(replace(photo, depth=DepthImage(depth, unit) if depth else None))
    notes = fault_notes(faults)
    if any(photo.depth and confidence for photo, (_, confidence) in zip(found, files, strict=True)):
        notes.append("The confidence maps only remove the least sure readings from the depth images.")
    return Capture(tuple(found), unit="m").noted(*notes)


def _counts(path: Path) -> np.ndarray:
    check_depth_mode(path)
    return read_values(path).astype(np.uint16)


def _sure(counts: np.ndarray, confidence: Path, decode: Decoder) -> np.ndarray:
    levels = decode(confidence)
    if levels.shape != counts.shape:
        raise InputError(f"{confidence} has another size than its depth image.")
    return np.where(levels > 0, counts, 0)

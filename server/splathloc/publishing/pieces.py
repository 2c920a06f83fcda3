"""Joins to a map the pieces that SfM could not join to its capture.

That the map localizes a piece is not enough. It also localizes the lift lobby of the floor below, and the
corridor on the building's other side. So the place must be borne out by GPS, or by the walk itself.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from splathloc.captures.capture import Capture, Piece
from splathloc.captures.files import some
from splathloc.evaluation.wording import pose_error
from splathloc.geometry.similarity import fit_similarity
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.build import extend_map
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.site.survey import in_order_of_capture
from splathloc.publishing.extension import Registered, register_capture
from splathloc.publishing.overlap import find_overlap
from splathloc.publishing.registration import NotRegistered
from splathloc.scenes.manifest import Block, Manifest, SceneInfo
from splathloc.scenes.site_map import Map
from splathloc.scenes.store import open_map, read_manifest

_SIGMAS = 3
_MAX_TURN = np.radians(5)  # the standard deviation of a piece that GPS alone places
_PRECISE = 0.1  # scene depths, likewise, for one that lies close to the mapped part
_HURRY = 2  # times the usual step between two photos


def join_pieces(
    capture: Capture,
    folder: Path,
    settings: BuildSettings,
    open_pipeline: Callable[[Map], Pipeline],
    **how: Any,
) -> Manifest:
    """Adds those pieces that have a safe place to the capture's map. `how` goes to `extend_map`."""
    for piece in capture.pieces:
        scene = open_map(folder)
        if found := placed(piece, capture, scene.info, partial(open_pipeline, scene)):
            extend_map(folder, found.capture, folder, settings, found.sigma_of, same_capture=True, **how)
    return read_manifest(folder)


def placed(
    piece: Piece, largest: Capture, info: SceneInfo, pipeline: Callable[[], Pipeline]
) -> Registered | None:
    """In the map's frame, which `largest` is in. None if that is not safe."""
    by_gps = _by_gps(piece.capture, info)
    if by_gps or piece.seam:
        with suppress(NotRegistered):
            found = register_capture(piece.capture, find_overlap(pipeline(), piece.capture), info)
            if _agree(found.capture, by_gps) if by_gps else _walks_on(found.capture, largest, piece):
                return found
    if not by_gps or by_gps.sigma[1] > _MAX_TURN:
        return None
    clearance = KDTree(_centres(largest)).query(by_gps.anchors)[0].min()
    return by_gps if by_gps.sigma[0] < max(_PRECISE * info.scale, clearance / _SIGMAS) else None


def notes_on(capture: Capture, blocks: Sequence[Block], unit: str | None) -> list[str]:
    """What has become of each of its pieces, by the `blocks` that were built of it."""
    sigmas = {name: block.registration_sigma for block in blocks for name in block.views}
    notes = []
    for piece in capture.pieces:
        names = [photo.name for photo in piece.capture.photos]
        if sigma := next(filter(None, map(sigmas.get, names)), None):
            error = pose_error(sigma[0], np.degrees(sigma[1]), unit)
            notes.append(f"Joined across a break, to about {error}: {some(names)}.")
        else:
            notes.append(piece.note)
    return notes


def _by_gps(capture: Capture, info: SceneInfo) -> Registered | None:
    own, maps = capture.earth, info.earth
    if not (own and maps and own.height_datum == maps.height_datum != "origin"):
        return None
    middle = _centres(capture).mean(0)
    corners = middle + np.eye(4, 3) / own.metres_per_unit
    if not (similarity := fit_similarity(corners, there := maps.to_world(own.to_geodetic(corners)))):
        return None
    exact, moved = np.zeros((6, 6)), capture.moved(*similarity, info.unit)
    both = own.accuracy(middle, exact), maps.accuracy(there[-1], exact)
    metres = math.hypot(*(max(each.horizontal, each.vertical) for each in both))
    turn = math.radians(math.hypot(*(each.rotation_deg for each in both)))
    return Registered(moved, "", _centres(moved), (metres / maps.metres_per_unit, turn))


def _agree(found: Capture, by_gps: Registered) -> bool:
    misses = np.linalg.norm(_centres(found) - by_gps.anchors, axis=1)
    return bool(np.median(misses) < _SIGMAS * by_gps.sigma[0])


def _walks_on(found: Capture, largest: Capture, piece: Piece) -> bool:
    """Whether the two photos at the break now lie as near to each other as the walk's pace allows."""
    photos = {photo.name: photo for photo in (*largest.photos, *found.photos)}
    if not (piece.seam and photos.keys() >= set(piece.seam.names)):
        return False
    here, there = (photos[name].camera_from_world.inverse().position for name in piece.seam.names)
    pace = np.quantile(np.linalg.norm(np.diff(_centres(largest), axis=0), axis=1), 0.75)
    return bool(np.linalg.norm(here - there) <= _HURRY * piece.seam.steps * pace)


def _centres(capture: Capture) -> np.ndarray:
    """(V, 3) in the order of capture."""
    photos = (capture.photos[index] for index in in_order_of_capture(capture))
    return np.array([photo.camera_from_world.inverse().position for photo in photos])

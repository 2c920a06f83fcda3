"""A first look at a large capture: which photos share a view, and how far each one sees."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree
from torch import Tensor

from splathloc.captures.capture import Capture
from splathloc.captures.files import natural_order
from splathloc.mapping.depth.sparse_depth import camera_frame
from splathloc.mapping.depth.triangulation import inverse_depths
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.views import MappingView, rectified
from splathloc.networks.interfaces import Encoder
from splathloc.networks.neighbours import mutual_nearest
from splathloc.progress import track

_KEYPOINTS = 512
_NEARBY = 128  # cameras, among which a photo's partners are
_MAX_ANGLE = np.radians(60)
_RANKS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55)  # the near ones share most, and the far ones have the baseline
_FOLLOWING = 2  # photos in the order of capture, which bridge a pause whose frames fill all the ranks
_MIN_SHARED, _MIN_SHARE = 15, 0.15  # matches that fit the poses, and their share of all
_MIN_PARALLAX = 6.0  # pixels
_SAMPLE = 40_000  # features


@dataclass(frozen=True, eq=False)
class Survey:
    centres: np.ndarray  # (V, 3) in a frame of its own
    directions: np.ndarray  # (V, 3) of the optical axes
    depths: np.ndarray  # (V,) the median that each photo sees, or NaN
    shared: csr_array  # (V, V) symmetric: how many matches fit the two photos' poses


def survey(
    capture: Capture, encoder: Encoder, settings: BuildSettings, device: torch.device, scratch: Scratch
) -> Survey:
    """Each photo is matched with a fixed number of others."""
    frame, views = camera_frame(capture.photos), []
    for index, photo in enumerate(track(capture.photos, "Surveying photos")):
        pixels, pinhole = rectified(photo, settings.max_side)
        found = encoder.keypoints(encoder.encode(pixels.image(device)[None])[0], _KEYPOINTS)
        arrays = {"pixels": found.pixels.cpu().numpy(), "features": found.descriptors.half().cpu().numpy()}
        scratch.save(f"keypoints-{index}", arrays)
        pose = frame.camera_from_map(photo.camera_from_world.inverse())
        views.append(MappingView(index, photo.name, pinhole, pose, scratch))

    @lru_cache(maxsize=4 * _NEARBY)
    def keypoints(index: int) -> tuple[np.ndarray, Tensor]:
        stored = scratch.load(f"keypoints-{index}")
        return stored["pixels"].astype(float), torch.from_numpy(stored["features"]).float()

    centres = np.array([view.camera_from_map.inverse().translation for view in views])
    directions = np.array([view.camera_from_map.rotation[2] for view in views])
    links, depths = [], [list[float]() for _ in views]
    for a, b in track(_pairs(centres, directions, in_order_of_capture(capture)), "Finding shared views"):
        (own_pixels, own), (other_pixels, other) = keypoints(a), keypoints(b)
        if min(len(own), len(other)) < _MIN_SHARED:
            continue
        ours, theirs = mutual_nearest(own, other).T
        inverse, leverage = inverse_depths(views[a], own_pixels[ours], views[b], other_pixels[theirs])
        if (count := np.count_nonzero(leverage)) < max(_MIN_SHARED, _MIN_SHARE * len(ours)):
            continue
        links += [(count, a, b), (count, b, a)]
        if len(telling := inverse[leverage * inverse > _MIN_PARALLAX]) >= _MIN_SHARED:
            for index in (a, b):
                depths[index].append(1 / float(np.median(telling)))
    counts, rows, columns = np.array(links, int).reshape(-1, 3).T
    medians = np.array([np.median(z) if z else np.nan for z in depths])
    # Rooms that look alike give matches that fit their poses too, as if of something far away.
    apart = np.linalg.norm(centres[rows] - centres[columns], axis=1) > np.fmin(
        medians[rows], medians[columns]
    )
    shared = coo_array((counts[~apart], (rows[~apart], columns[~apart])), shape=(len(views), len(views)))
    return Survey(centres, directions, medians, shared.tocsr())


def in_order_of_capture(capture: Capture) -> list[int]:
    photos = capture.photos
    return sorted(range(len(photos)), key=lambda i: (photos[i].time or 0, natural_order(photos[i].name)))


def _pairs(centres: np.ndarray, directions: np.ndarray, order: list[int]) -> list[tuple[int, int]]:
    pairs = {pair for step in range(1, _FOLLOWING + 1) for pair in zip(order, order[step:], strict=False)}
    for index, nearby in enumerate(KDTree(centres).query(centres, min(_NEARBY, len(centres)))[1]):
        facing = nearby[(directions[nearby] @ directions[index] > np.cos(_MAX_ANGLE)) & (nearby != index)]
        pairs |= {(index, int(facing[rank])) for rank in _RANKS if rank < len(facing)}
    return sorted({(min(pair), max(pair)) for pair in pairs})

"""Tells the photos that SfM has truly joined from those of another place that only looks alike.

SfM takes neighbours in a sequence for one place if they match at all, and a learned matcher does match two
rooms of one style. Plain nearest neighbours do not: few of them fit such a link.
"""

from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from splathloc.captures.capture import Capture
from splathloc.devices import CPU
from splathloc.mapping.views import rectified
from splathloc.networks.neighbours import mutual_nearest
from splathloc.networks.stack import load_role
from splathloc.progress import track

_SIDE, _KEYPOINTS = 1024, 1024
_PARTNERS = 8  # of each photo: those with which it shares the most points
_THRESHOLD = 3.0  # pixels
_FIRM = 0.3  # of the best link that either photo has. Two ray-cast rooms of one style reach 0.1


class _Described(NamedTuple):
    rays: np.ndarray  # (K, 3) of unit length, in the world
    descriptors: Tensor
    centre: np.ndarray
    focal: float


def tied_to(capture: Capture, known: Collection[int]) -> np.ndarray:
    """(V,) bool: the photos that firm links lead to from the `known` ones."""
    photos, encoder = capture.photos, load_role("xfeat", CPU, None)[0]

    @lru_cache(maxsize=256)
    def described(index: int) -> _Described:
        pixels, pinhole = rectified(photos[index], _SIDE)
        found = encoder.keypoints(encoder.encode(pixels.image(CPU)[None])[0], _KEYPOINTS)
        pose = photos[index].camera_from_world.inverse()
        rays = pinhole.lift(found.pixels.double().numpy(), np.ones(len(found.pixels))) @ pose.rotation.T
        return _Described(
            rays / np.linalg.norm(rays, axis=1)[:, None], found.descriptors, pose.position, pinhole.fx
        )

    links = sparse.lil_array((len(photos), len(photos)))
    for a, b in track(_pairs(capture), "Checking links"):
        links[a, b] = links[b, a] = _fitting(described(a), described(b))
    links = links.tocoo()
    best = links.max(1).toarray().ravel()
    links.data *= links.data >= _FIRM * np.maximum(best[links.row], best[links.col])
    links.eliminate_zeros()
    groups = connected_components(links, directed=False)[1]
    return np.isin(groups, groups[list(known)])


def _pairs(capture: Capture) -> list[tuple[int, int]]:
    seen = [photo.seen_points for photo in capture.photos]
    rows, points = np.repeat(range(len(seen)), list(map(len, seen))), np.concatenate(seen)
    sees = sparse.csr_array((np.ones(len(points)), (rows, points)), (len(seen), len(capture.points)))
    shared = (sees @ sees.T).toarray() * (1 - np.eye(len(seen)))
    partners = np.argsort(-shared, axis=1)[:, :_PARTNERS].tolist()
    return sorted({(min(a, b), max(a, b)) for a, own in enumerate(partners) for b in own if shared[a, b]})


def _fitting(first: _Described, second: _Described) -> int:
    """The mutual nearest neighbours that lie on their epipolar lines."""
    own, other = mutual_nearest(first.descriptors, second.descriptors).T
    normals = np.cross(first.rays[own], second.centre - first.centre)
    errors = np.abs((normals * second.rays[other]).sum(1)) * second.focal
    return int((errors <= _THRESHOLD * np.linalg.norm(normals, axis=1)).sum())

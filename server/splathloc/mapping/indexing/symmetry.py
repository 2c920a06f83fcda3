"""How well each keyframe's mirror image fits the map.

If a mirrored photo fits the map at some pose, then the mirror image of the view from that pose fits it too.
So these counts tell a query where it has to be compared with its own mirror image.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.solver import isotropic
from splathloc.kernels.solver import ransac_near, reprojection_errors
from splathloc.mapping.views import MappingView
from splathloc.networks.stack import Networks
from splathloc.networks.support import Keyframe, supported_matches
from splathloc.progress import track
from splathloc.scenes.index import ViewIndex
from splathloc.scenes.keypoint_counts import FIRST_KEYPOINTS, INLIER, POOLED, RANSAC_THRESHOLD
from splathloc.scenes.scene_map import Landmarks


def mirror_inliers(
    keyframes: Sequence[MappingView],
    landmarks: Landmarks,
    descriptors: Tensor,
    networks: Networks,
    vocabulary: Tensor,
) -> np.ndarray:
    """(L,) int32 distinct keypoints that fit one pose. `descriptors` are the (L, D) keyframes' own."""
    index, counts = ViewIndex(descriptors, torch.device("cpu")), []
    stored = [
        Keyframe.of(features, points, view.camera_from_map, view.pinhole.fx)
        for view, features, points in zip(keyframes, landmarks.features, landmarks.points, strict=True)
    ]
    for view in track(keyframes, "Testing symmetry"):
        photo = view.pixels()
        image = replace(photo, colour=photo.colour[:, ::-1].copy()).image(vocabulary.device)
        encoding = networks.encoder.encode(image[None])[0]
        similar = index.search(networks.place.describe([encoding], vocabulary)[0], POOLED)[1]
        keypoints = networks.encoder.keypoints(encoding, FIRST_KEYPOINTS)
        pixels, seen = keypoints.pixels.double().cpu().numpy(), [stored[other] for other in similar]
        counts.append(_inliers(view.pinhole, pixels, keypoints.descriptors.cpu(), seen) if seen else 0)
    return np.array(counts, np.int32)


def _inliers(lens: Pinhole, pixels: np.ndarray, descriptors: Tensor, seen: Sequence[Keyframe]) -> int:
    matches = [
        (np.flatnonzero(row >= 0), other.points[row[row >= 0]].astype(float), other.camera.camera_from_map)
        for other, row in zip(seen, supported_matches(descriptors, pixels, lens, seen), strict=True)
    ]
    indices, points, viewpoints = zip(*sorted(matches, key=lambda each: -len(each[0])), strict=True)
    keypoints = np.concatenate(indices)
    found = isotropic(pixels[keypoints], np.concatenate(points), 1.5)
    if (best := ransac_near(found, viewpoints[0], lens, RANSAC_THRESHOLD, thorough=True)) is None:
        return 0
    return len(np.unique(keypoints[reprojection_errors(found.pixels, found.points, best.camera) < INLIER]))

"""How well each keyframe's mirror image fits the map.

If a mirrored photo fits the map at some pose, then the mirror image of the view from that pose fits it too.
So these counts tell a query where it has to be compared with its own mirror image.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from splathloc.geometry.solver import PosedCamera, isotropic
from splathloc.kernels.solver import ransac_near, reprojection_errors
from splathloc.kernels.support import NEIGHBOURHOOD, supported
from splathloc.mapping.views import MappingView
from splathloc.networks.neighbours import mutual_nearest
from splathloc.networks.stack import Networks
from splathloc.progress import track
from splathloc.scenes.index import ViewIndex
from splathloc.scenes.keypoint_counts import FIRST_KEYPOINTS, INLIER, POOLED, RANSAC_THRESHOLD
from splathloc.scenes.look_alikes import KeyframePoints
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
    for view in track(keyframes, "Testing symmetry"):
        pixels = view.pixels()
        image = replace(pixels, colour=pixels.colour[:, ::-1].copy()).image(vocabulary.device)
        encoding = networks.encoder.encode(image[None])[0]
        similar = index.search(networks.place.describe([encoding], vocabulary)[0], POOLED)[1]
        keypoints = networks.encoder.keypoints(encoding, FIRST_KEYPOINTS)
        seen = [
            (keyframes[other], KeyframePoints.from_stored(landmarks.points[other], landmarks.features[other]))
            for other in similar
        ]
        counts.append(
            _inliers(view, keypoints.pixels.double().cpu().numpy(), keypoints.descriptors.cpu(), seen)
        )
    return np.array(counts, np.int32)


def _inliers(
    view: MappingView,
    pixels: np.ndarray,
    descriptors: Tensor,
    seen: Sequence[tuple[MappingView, KeyframePoints]],
) -> int:
    lens, matches = view.pinhole, []
    for other, stored in seen:
        ours, theirs = mutual_nearest(descriptors, stored.features).T
        there = PosedCamera(other.camera_from_map, other.pinhole).project(stored.points[theirs])
        kept = supported(pixels[ours], there, NEIGHBOURHOOD * math.hypot(lens.width, lens.height))
        matches.append((ours[kept], stored.points[theirs[kept]], other.camera_from_map))
    if not matches:
        return 0
    indices, points, viewpoints = zip(*sorted(matches, key=lambda each: -len(each[0])), strict=True)
    keypoints = np.concatenate(indices)
    found = isotropic(pixels[keypoints], np.concatenate(points), 1.5)
    if (best := ransac_near(found, viewpoints[0], lens, RANSAC_THRESHOLD, thorough=True)) is None:
        return 0
    return len(np.unique(keypoints[reprojection_errors(found.pixels, found.points, best.camera) < INLIER]))

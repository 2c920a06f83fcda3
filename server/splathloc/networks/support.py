"""Matches keypoints with keyframes, and tells true matches from false ones by their neighbours alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera
from splathloc.kernels import loader as kernels
from splathloc.networks.neighbours import mutual_nearest, ready_to_match

_NEIGHBOURHOOD = 0.1  # of an image's diagonal


class Keyframe(NamedTuple):
    features: Tensor  # (M, C) int8
    points: np.ndarray  # (M, 3) float32
    camera: PosedCamera  # only its focal length matters

    @classmethod
    def of(cls, features: Tensor, points: np.ndarray, camera_from_map: Pose, focal: float) -> Self:
        """From a map's rows, which zero features pad at the end."""
        count, lens = int(features.any(1).sum()), Pinhole(1, 1, focal, focal, 0, 0)
        return cls(features[:count], points[:count], PosedCamera(camera_from_map, lens))


def supported_matches(
    descriptors: Tensor,
    pixels: np.ndarray,
    pinhole: Pinhole,
    keyframes: Sequence[Keyframe],
    isa: str | None = None,
) -> np.ndarray:
    """(K, N) for each keyframe, the landmark that each of N keypoints matches, or -1.

    They are mutual nearest neighbours that three other matches support. Two matches support each other if
    they are neighbours in the image, and keep their offset in the keyframe. The idea is that of GMS (Bian et
    al., 2017). The images may differ in scale, for which the most common ratio of offsets stands.
    """
    partners, fused = np.full((len(keyframes), len(pixels)), -1, np.int32), descriptors.is_cpu
    for row, keyframe in [] if fused else zip(partners, keyframes, strict=True):
        own, stored = mutual_nearest(descriptors, keyframe.features).T
        row[own] = stored
    kernels.load(isa).match_keyframes(
        ready_to_match(descriptors).numpy() if fused else None,
        pixels,
        [each.features.numpy() for each in keyframes if fused],
        [each.points for each in keyframes],
        [each.camera.camera_from_map.matrix for each in keyframes],
        [(each.camera.pinhole.fx, each.camera.pinhole.fy, 0, 0) for each in keyframes],
        _NEIGHBOURHOOD * math.hypot(pinhole.width, pinhole.height),
        partners,
        torch.get_num_threads(),
    )
    return partners

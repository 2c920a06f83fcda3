"""One block of a map in memory, which for a small place is the whole map. Immutable, so threads share it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from splathloc.geometry.pose import Pose
from splathloc.scenes.manifest import SceneInfo
from splathloc.splats.gaussians import Gaussians

LANDMARK_STEPS = 254
# The depth sigma that marks a landmark where no second photo or sensor has shaped the splats.
GUESSED_SIGMA = 0.5


@dataclass(frozen=True, eq=False)
class Views:
    """The mapping photos, without their pixels."""

    names: tuple[str, ...]
    camera_from_map: np.ndarray  # (V, 3, 4) float64
    depths: np.ndarray  # (V, 2) the median and the farthest depth that each one sees
    descriptors: Tensor  # (V, D) place descriptors
    half_size_descriptors: Tensor  # (V, D) of the photos at half size, which hides noise

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def centres(self) -> np.ndarray:
        """(V, 3)."""
        return -np.einsum("vij,vi->vj", self.camera_from_map[..., :3], self.camera_from_map[..., 3])

    def separations(self, camera_from_map: Pose, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a camera to each of the `chosen` views: the distance, and the angle in degrees."""
        traces = self.camera_from_map[chosen, :, :3].reshape(-1, 9) @ camera_from_map.rotation.ravel()
        offsets = self.centres[chosen] - camera_from_map.inverse().translation
        return np.linalg.norm(offsets, axis=1), np.degrees(np.arccos(((traces - 1) / 2).clip(-1, 1)))

    def pose(self, index: int) -> Pose:
        return Pose(self.camera_from_map[index, :, :3], self.camera_from_map[index, :, 3])


@dataclass(frozen=True, eq=False)
class Twins:
    """T other poses from which the map looks as it does from one of its keyframes."""

    keyframes: np.ndarray  # (T,) int32
    camera_from_map: np.ndarray  # (T, 3, 4) float64


NO_TWINS = Twins(np.zeros(0, np.int32), np.zeros((0, 3, 4)))


@dataclass(frozen=True, eq=False)
class Landmarks:
    """For each of L keyframes, M keypoints and where they lie, best first. A zero feature is padding."""

    points: np.ndarray  # (L, M, 3) float32
    features: Tensor  # (L, M, C) int8, stored as round(LANDMARK_STEPS * x)
    keyframe_of_view: np.ndarray  # (V,) int32
    view_of_keyframe: np.ndarray  # (L,) int32
    depth_sigmas: np.ndarray  # (L, M) float16, relative to a point's distance from its keyframe
    mirror_inliers: np.ndarray  # (L,) int32, that each keyframe's mirror image gets in the map
    twins: Twins = NO_TWINS

    @property
    def present(self) -> np.ndarray:
        """(L, M) bool: which are not padding."""
        return self.features.any(2).numpy()

    @cached_property
    def triangulated(self) -> bool:
        """Those of format 1 are not: all have the splats' depth, and one sigma."""
        return bool(np.ptp(self.depth_sigmas))


@dataclass(frozen=True, eq=False)
class SceneMap:
    """All geometry is in the map's own frame; `info.frame` leads to the user's."""

    info: SceneInfo
    gaussians: Gaussians
    decoder: Tensor  # (C, F, 3, 3) from the Gaussians' F channels to the encoder's C
    vocabulary: Tensor  # what the place descriptor fitted to this scene
    views: Views
    landmarks: Landmarks | None = None  # an imported map has none
    version: str = ""  # of the stored map that this was loaded from

    @property
    def nbytes(self) -> int:
        tensors = [*self.gaussians.tensors().values(), self.decoder, self.vocabulary]
        tensors += [self.views.descriptors, self.views.half_size_descriptors]
        arrays = vars(self.landmarks).values() if self.landmarks else ()
        return sum(each.nbytes for each in (*tensors, *arrays) if isinstance(each, Tensor | np.ndarray))


def decode_features(rendered: Tensor, decoder: Tensor) -> Tensor:
    """(B, h, w, F) rendered features -> (B, h, w, C) unit features like the encoder's."""
    compact = F.normalize(rendered, dim=-1, eps=1e-6).permute(0, 3, 1, 2)
    decoded = torch.conv2d(compact, decoder, padding=1).permute(0, 2, 3, 1)
    return F.normalize(decoded, dim=-1, eps=1e-6)

"""Renders of the map, with what matching needs from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera
from splathloc.lazy import lazy
from splathloc.networks.interfaces import Encoding
from splathloc.scenes.manifest import SceneInfo
from splathloc.scenes.scene_map import SceneMap, decode_features
from splathloc.splats.backends import renderer_for
from splathloc.splats.renderer import CELL, FAINT, Planes, Render, Viewpoint

SOLID = 0.6  # the alpha from which a pixel shows a mapped surface
_REACH = 2.0  # how much further than the nearest mapping views the renderer looks
_CLOSEST = 0.15  # of their median depth
_NEAREST_VIEWS = 16
_SMEARING_MISFIT = 0.6  # pixels


def misfit_in_pixels(info: SceneInfo) -> float:
    return info.pose_misfit.aim * info.focal if info.pose_misfit else 0.0


def is_smeared(info: SceneInfo) -> bool:
    """Whether the mapping poses disagree so much that a render has no true detail beyond half size."""
    return misfit_in_pixels(info) >= _SMEARING_MISFIT


@dataclass(frozen=True)
class GreyView:
    viewpoint: Viewpoint
    planes: Planes
    open_sky: bool  # whether it is meant to be seen in front of the sky, and not of black

    @property
    def camera(self) -> PosedCamera:
        return PosedCamera(self.viewpoint.camera_from_map, self.viewpoint.pinhole)


@dataclass(frozen=True)
class MapView:
    viewpoint: Viewpoint
    render: Render
    encoding: Encoding | None  # the decoded features; saliency is 1 where they were drawn

    @lazy
    def depth(self) -> np.ndarray:
        """(H, W) on the host, 0 where no surface is mapped."""
        return (self.render.depth * (self.render.alpha > SOLID)).cpu().numpy()

    def lift(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (M, 3) map points under (M, 2) pixels, and which of them are on a surface."""
        height, width = self.depth.shape
        # A pixel corner lies between four centres, so take the mean of the four nearest.
        x, y = (np.clip(pixels[:, axis] - 0.5, 0, side - 1.001) for axis, side in enumerate((width, height)))
        left, top = x.astype(int), y.astype(int)
        around = self.depth.take(top * width + left + np.array([[0], [1], [width], [width + 1]]))  # (4, M)
        upper, lower = around[0::2] + (x - left) * (around[1::2] - around[0::2])
        in_camera = self.viewpoint.pinhole.lift(pixels, upper + (y - top) * (lower - upper))
        return self.viewpoint.camera_from_map.inverse().apply(in_camera), around.min(0) > 0


class MapRenderer:
    def __init__(self, scene: SceneMap, device: torch.device) -> None:
        self._gaussians = scene.gaussians.to(device)
        self._decoder = scene.decoder.to(device).contiguous(memory_format=torch.channels_last)
        self._renderer = renderer_for(device)
        self._centres = scene.views.centres
        self._depths, self._open_sky = scene.views.depths, scene.info.open_sky

    def view(self, camera_from_map: Pose, pinhole: Pinhole, *, features: bool = False) -> MapView:
        return self.views([camera_from_map], pinhole, features=features)[0]

    def views(self, poses: Sequence[Pose], pinhole: Pinhole, *, features: bool = False) -> list[MapView]:
        viewpoints = [self._clipped(pose, pinhole) for pose in poses]
        renders = self._renderer.render_many(self._gaussians, viewpoints, features=features)
        encodings = [self._decoded(render) if features else None for render in renders]
        return list(map(MapView, viewpoints, renders, encodings))

    def grey_view(self, camera_from_map: Pose, pinhole: Pinhole) -> GreyView:
        viewpoint = replace(self._clipped(camera_from_map, pinhole), faintest=FAINT)
        return GreyView(viewpoint, self._renderer.render_grey(self._gaussians, viewpoint), self._open_sky)

    def _clipped(self, camera_from_map: Pose, pinhole: Pinhole) -> Viewpoint:
        """To the depths that the photos taken near here have seen.

        What lies beyond is behind a wall, and would only cost time. What lies just before the lens is
        a stray Gaussian between two mapping cameras, and would fog the whole image.
        """
        distances = np.linalg.norm(self._centres - camera_from_map.inverse().translation, axis=1)
        nearest = np.argpartition(distances, min(_NEAREST_VIEWS, len(distances)) - 1)[:_NEAREST_VIEWS]
        typical, farthest = self._depths[nearest].T
        far = distances.min() + _REACH * farthest.max()
        return Viewpoint(camera_from_map, pinhole, float(far), float(_CLOSEST * typical.min()))

    def _decoded(self, render: Render) -> Encoding:
        assert render.features is not None
        rows, columns = render.features.shape[:2]
        drawn = render.alpha.new_zeros(rows, columns)
        centres = render.alpha[CELL // 2 :: CELL, CELL // 2 :: CELL]
        drawn[: centres.shape[0], : centres.shape[1]] = centres > SOLID
        return Encoding(render.colour, decode_features(render.features[None], self._decoder)[0], drawn)

"""The part of a manifest that a build and an import both derive from their views."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from splathloc.geometry.camera import Camera, Pinhole
from splathloc.geometry.correction import LensCorrection
from splathloc.geometry.earth import EarthLink, Up
from splathloc.geometry.pose import MapFrame, Pose
from splathloc.networks.settings import NetworkRecord
from splathloc.scenes.manifest import Framing, Point, PoseMisfit, Preset, Quality, SceneInfo
from splathloc.splats.gaussians import Gaussians


def scene_info(
    gaussians: Gaussians,
    poses: Sequence[Pose],
    frame: MapFrame,
    *,
    unit: str | None,
    camera: Camera,
    focal: float,
    networks: NetworkRecord,
    preset: Preset,
    build: dict[str, Any],
    quality: Quality,
    correction: LensCorrection | None = None,
    framing: Framing | None = None,
    pose_misfit: PoseMisfit | None = None,
    open_sky: bool = False,
    up: Up | None = None,
    earth: EarthLink | None = None,
) -> SceneInfo:
    """`poses` are the views' camera_from_map."""
    return SceneInfo(
        unit=unit,
        up=up,
        earth=earth,
        origin=frame.origin,
        scale=frame.scale,
        bounds=bounds_of(gaussians, np.array([pose.inverse().translation for pose in poses]), frame),
        camera=str(camera),
        lens_correction=(correction.zoom, correction.radial) if correction else None,
        focal=focal,
        framing=framing,
        pose_misfit=pose_misfit,
        open_sky=open_sky,
        networks=networks,
        preset=preset,
        build=build | {"splathloc": version("splathloc")},
        quality=quality,
    )


def framing_of(pinholes: Sequence[Pinhole]) -> Framing:
    shortest, longest = np.quantile([math.sqrt(lens.fx * lens.fy) for lens in pinholes], [0.05, 0.95])
    side = np.median([max(lens.width, lens.height) for lens in pinholes])
    return Framing(focal_range=(shortest, longest), side=round(side))


def bounds_of(gaussians: Gaussians, centres: np.ndarray, frame: MapFrame) -> tuple[Point, Point]:
    """In the world: the box around the (V, 3) camera centres and all but the stray Gaussians."""
    corners = np.r_[np.quantile(gaussians.means.cpu().numpy(), [0.01, 0.99], axis=0), centres]
    low, high = frame.points_to_world(np.array([corners.min(0), corners.max(0)])).tolist()
    return tuple(low), tuple(high)

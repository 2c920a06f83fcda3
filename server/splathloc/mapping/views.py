"""The mapping photos as training sees them: undistorted, at the working size, and kept on disk."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import fit_grid, oriented, read_photo, same_shape
from splathloc.errors import InputError
from splathloc.geometry.camera import Pinhole
from splathloc.geometry.correction import LensCorrection
from splathloc.geometry.pose import MapFrame, Pose
from splathloc.geometry.rectify import Rectification, rectification
from splathloc.mapping.scratch import Scratch
from splathloc.splats.renderer import CELL, Viewpoint
from splathloc.threads import in_parallel

_MIN_SIDE = 48  # pixels


@dataclass(frozen=True)
class Pixels:
    colour: np.ndarray  # (H, W, 3) uint8
    keep: np.ndarray | None = None  # (H, W) uint8, 0 over masked things, the sky and what the lens misses
    sky: np.ndarray | None = None  # (H, W) uint8
    depth: np.ndarray | None = None  # (H, W) float32 in world units, 0 where unknown

    def layers(self) -> dict[str, np.ndarray]:
        return {layer: array for layer, array in vars(self).items() if array is not None}

    def image(self, device: torch.device) -> Tensor:
        """(3, H, W) in [0, 1]."""
        return torch.from_numpy(self.colour).to(device).permute(2, 0, 1).contiguous() / 255

    def kept_cells(self) -> np.ndarray:
        """(h, w) bool: the feature cells that nothing masks."""
        cells = [-(-side // CELL) for side in self.colour.shape[:2]]
        if self.keep is None:
            return np.ones(cells, bool)
        return cv2.resize(self.keep, cells[::-1], interpolation=cv2.INTER_AREA) > 250


@dataclass(frozen=True, eq=False)
class MappingView:
    index: int
    name: str
    pinhole: Pinhole
    camera_from_map: Pose
    scratch: Scratch
    correction: LensCorrection | None = None  # that its pixels were resampled with

    @property
    def viewpoint(self) -> Viewpoint:
        return Viewpoint(self.camera_from_map, self.pinhole)

    def pixels(self) -> Pixels:
        return Pixels(**self.scratch.load(_pixels_name(self.index, self.correction)))

    def store(self, pixels: Pixels) -> None:
        self.scratch.save(_pixels_name(self.index, self.correction), pixels.layers())


def resized(plane: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """To a width and a height, by averaging."""
    return (
        plane if plane.shape[1::-1] == tuple(size) else cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
    )


def _pixels_name(index: int, correction: LensCorrection | None) -> str:
    return f"corrected-{index}" if correction else f"pixels-{index}"


def prepare_views(
    photos: Sequence[PosedPhoto],
    frame: MapFrame,
    max_side: int,
    scratch: Scratch,
    corrections: Mapping[int, LensCorrection] | None = None,
) -> list[MappingView]:
    """`corrections` is by photo index. They change a view's pixels, never its pinhole."""

    def prepare(index: int) -> MappingView:
        photo, correction = photos[index], (corrections or {}).get(index)
        if not scratch.has(name := _pixels_name(index, correction)):
            pixels, pinhole = rectified(photo, max_side, correction)
            scratch.save(f"pinhole-{index}", {"pinhole": np.array(astuple(pinhole))})
            scratch.save(name, pixels.layers())
        width, height, *lens = scratch.load(f"pinhole-{index}")["pinhole"].tolist()
        pose = frame.camera_from_map(photo.camera_from_world.inverse())
        return MappingView(
            index, photo.name, Pinhole(int(width), int(height), *lens), pose, scratch, correction
        )

    return in_parallel(
        prepare, range(len(photos)), "Correcting the lens" if corrections else "Reading photos"
    )


def rectified(
    posed: PosedPhoto, max_side: int, correction: LensCorrection | None = None
) -> tuple[Pixels, Pinhole]:
    photo = read_photo(posed.path)
    orientation, camera = fit_grid(photo, posed.camera, str(posed.path))
    plan = rectification(camera, min(1.0, max_side / max(camera.width, camera.height)), correction=correction)
    if min(plan.pinhole.width, plan.pinhole.height) < _MIN_SIDE:
        raise InputError(f"{posed.path} is too small to map: it needs {_MIN_SIDE} pixels on each side.")
    colour, keep = plan.apply(oriented(photo.pixels, orientation))
    sky = depth = None
    if posed.mask:
        wanted = _layer(posed.mask, cv2.IMREAD_GRAYSCALE, orientation, plan) > 0
        keep = wanted if keep is None else keep & wanted
    if posed.sky:
        sky = _layer(posed.sky, cv2.IMREAD_GRAYSCALE, orientation, plan) > 127
        keep = ~sky if keep is None else keep & ~sky
    if posed.depth:
        counts = _layer(posed.depth.path, cv2.IMREAD_ANYDEPTH, orientation, plan)
        depth = np.where(counts == 65535, 0, counts).astype(np.float32) * np.float32(posed.depth.unit)
    masks = (None if mask is None else mask.astype(np.uint8) * 255 for mask in (keep, sky))
    return Pixels(colour, next(masks), next(masks), depth), plan.pinhole


def _layer(path: Path, flags: int, orientation: int, plan: Rectification) -> np.ndarray:
    """A mask or a depth image, resampled like its photo."""
    try:
        data = np.fromfile(path, np.uint8)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    stored = cv2.imdecode(data, flags | cv2.IMREAD_IGNORE_ORIENTATION) if len(data) else None
    if stored is None:
        raise InputError(f"{path} cannot be decoded. Save it as a PNG.")
    layer, camera = oriented(stored, orientation), plan.camera
    stretch = abs(layer.shape[1] / layer.shape[0] * camera.height / camera.width - 1)
    if stretch > 0.02 and not same_shape(layer.shape[1], layer.shape[0], camera.width, camera.height):
        raise InputError(
            f"{path} is {layer.shape[1]}x{layer.shape[0]} but its photo is {camera.width}x{camera.height}, "
            "another aspect ratio. It must cover the same view."
        )
    return plan.apply(layer, cv2.INTER_NEAREST)[0]

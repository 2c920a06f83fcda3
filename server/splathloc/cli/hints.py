"""What the options of `localize` say of every image."""

import math
from dataclasses import dataclass

import numpy as np

from splathloc.cli.shots import Shot
from splathloc.errors import InputError
from splathloc.localization.query.near import Near


@dataclass(frozen=True)
class Hints:
    refine_focal: bool = False
    gravity: tuple[float, float, float] | None = None  # in the frame of a rig's reference camera
    gravity_sigma_deg: float | None = None
    near: Near | None = None
    focal_sigma: float | None = None

    def __post_init__(self) -> None:
        if self.focal_sigma is not None and (self.refine_focal or not 0 <= self.focal_sigma <= 1):
            raise InputError("--focal-sigma is a share from 0 to 1, and excludes --refine-focal.")
        if self.gravity and not (any(self.gravity) and all(map(math.isfinite, self.gravity))):
            raise InputError("--gravity must be three finite numbers, not all zero.")
        if self.gravity_sigma_deg is not None and not (self.gravity and 0 < self.gravity_sigma_deg <= 90):
            raise InputError("--gravity-sigma must be above 0 and at most 90, and needs --gravity.")

    def gravity_of(self, shot: Shot) -> np.ndarray | None:
        return shot.rig_from_camera.rotation.T @ self.gravity if self.gravity else None


def parse_near(
    in_map: tuple[float, float, float, float] | None, gps: tuple[float, float, float] | None
) -> Near | None:
    if in_map and gps:
        raise InputError("--near and --near-gps exclude each other.")
    try:
        if in_map:
            return Near(position=in_map[:3], radius=in_map[3])
        return Near(lat=gps[0], lon=gps[1], radius=gps[2]) if gps else None
    except InputError as error:
        raise InputError(f"{'--near' if in_map else '--near-gps'}: {error}") from None

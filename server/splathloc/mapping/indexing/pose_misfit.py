"""How well the given poses agree with the photos. A map is no truer than the poses that it was built from."""

from collections.abc import Sequence

import numpy as np

from splathloc.geometry.pose import to_step
from splathloc.geometry.solver import PosedCamera, isotropic
from splathloc.kernels.solver import polish
from splathloc.mapping.depth.triangulation import Depths
from splathloc.mapping.indexing.tracks import DetectedView, Tracks
from splathloc.scenes.manifest import PoseMisfit

_MIN_POINTS = 100
_MIN_SIGHTINGS = 3  # so that no one source decides a point's depth
_SIGMA = 0.5  # pixels
_NINETIETH = 1.645  # standard deviations of a normal error, in size. The median would hide the tails


def resections(own: DetectedView, sources: Sequence[DetectedView], tracks: Tracks) -> list[np.ndarray]:
    """How far each source moves if its pose is solved from a keyframe's points, in depths and radians."""
    moves = []
    for source, pixels in zip(sources, tracks.aligned, strict=True):
        seen = (tracks.sightings >= _MIN_SIGHTINGS) & ~np.isnan(pixels[:, 0])
        if seen.sum() < _MIN_POINTS:
            continue
        z = 1 / tracks.inverse[seen]
        found = isotropic(pixels[seen], Depths(own.pixels[seen], z).points(own.view), _SIGMA)
        given = source.view.camera_from_map
        solved = polish(found, PosedCamera(given, source.view.pinhole), (6, 3, 1.5, 1.5))
        step = to_step(solved.camera_from_map @ given.inverse())
        moves.append(np.r_[step[:3] / np.median(given.apply(found.points)[:, 2]), step[3:]])
    return moves


def pose_misfit(moves: Sequence[np.ndarray]) -> PoseMisfit | None:
    if not moves:
        return None
    x, y, z, tilt, pan, roll = np.transpose(moves)
    errors = {"orbit": np.r_[x, y], "forward": z, "aim": np.r_[pan + x, tilt - y], "roll": roll}
    sigmas = {name: np.quantile(np.abs(each), 0.9) / _NINETIETH for name, each in errors.items()}
    return PoseMisfit(**{name: round(min(1.0, float(sigma)), 6) for name, sigma in sigmas.items()})

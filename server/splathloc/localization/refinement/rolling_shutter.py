"""A rolling shutter stretches the image of a camera that nods, which looks like another focal length."""

from dataclasses import replace

import numpy as np

from splathloc.geometry.solver import LinearSystem, PosedCamera
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.evidence import Observation
from splathloc.localization.refinement.patch_alignment import LOSS_SCALE

_SHOWS = 1.15  # times as many correspondences that fit
_SAMPLE, _MAY_SHOW = 300, 1.1  # a first look, at this many
_SCALES = (24, 12, 6), (6, 3), (3, LOSS_SCALE, LOSS_SCALE)  # of the loss, for each linearization


def zoom_beside_shutter(estimate: Estimate) -> float:
    """The log of the factor on the given focal length that fits best, once the shutter is allowed for."""
    camera, _ = _at_mid_frame(estimate.observations[0], free_focal=True)
    return float(np.log(camera.pinhole.fx / estimate.candidate.view.pinhole.fx))


def unrolled(estimate: Estimate) -> Estimate:
    """With the pose at the middle row's time, if the shutter shows. The correction enters the covariance."""
    if estimate.unaided or estimate.camera is not estimate.aligned:  # its pose is not its own patches'
        return estimate
    if _at_mid_frame(estimate.observations[0], free_focal=False, most=_SAMPLE)[1] < _MAY_SHOW:
        return estimate
    camera, gain = _at_mid_frame(estimate.observations[0], free_focal=False)
    return replace(estimate, camera=camera) if gain > _SHOWS else estimate


def _at_mid_frame(seen: Observation, free_focal: bool, most: int | None = None) -> tuple[PosedCamera, float]:
    """Solved together with a rate of turn, over rows that lie along the photo's long side.

    The number is by what factor that multiplies the correspondences that fit.
    """
    found, lens, camera = seen.correspondences(), seen.view.plan.camera, seen.at
    if most:
        found = found[np.arange(0, len(found), len(found) // most + 1)]
    times = seen.view.in_photo(found.pixels)[:, int(lens.width >= lens.height)] - 0.5
    unknowns, rate = 6 + free_focal, np.zeros(3)
    for scales in _SCALES:
        system = LinearSystem(found, camera)
        rows = np.concatenate([system.rows[:unknowns], system.rows[3:6] * times])
        step = np.r_[np.zeros(unknowns), rate]
        for scale in scales:
            residuals = system.rows[7] - np.tensordot(step, rows, 1)
            weights = found.weights / (1 + np.sum(residuals**2, 0) / scale**2)
            weighted = rows * weights
            hessian = np.tensordot(weighted, rows, ((1, 2), (1, 2))) + np.eye(len(rows))
            step = np.linalg.solve(hessian, np.tensordot(weighted, system.rows[7], 2))
        camera, rate = camera.moved(step[:unknowns]), step[unknowns:]
    before = LinearSystem(found, seen.at).weights(np.zeros(6), LOSS_SCALE).sum()
    return camera, float(weights.sum() / (before + 1e-9))

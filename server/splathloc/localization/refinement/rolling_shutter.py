"""A rolling shutter stretches the image of a camera that nods, which looks like another focal length."""

import math
from dataclasses import replace

import numpy as np

from splathloc.kernels.solver import MidFrame, fit_rolling_shutter
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.evidence import Observation, certainty_of
from splathloc.localization.refinement.patch_alignment import LOSS_SCALE

_SHOWS = 1.15  # times as many correspondences that fit
_SAMPLE, _MAY_SHOW = 300, 1.1  # a first look, at this many
_SCALES = (24, 12, 6), (6, 3), (3, LOSS_SCALE, LOSS_SCALE)  # of the loss, for each linearization


def zoom_beside_shutter(estimate: Estimate, zoomed: Estimate) -> float:
    """The log of the factor on the given focal length that fits best, once the shutter is allowed for.

    The two can stand in for each other. So if the shutter shows, the fit starts from the given one as well.
    """
    starts = (zoomed, estimate) if _if_it_shows(estimate) else (zoomed,)
    focals = (_at_mid_frame(each.observations[0], free_focal=True).camera.pinhole.fx for each in starts)
    return min((math.log(focal / estimate.candidate.view.pinhole.fx) for focal in focals), key=abs)


def unrolled(estimate: Estimate) -> Estimate:
    """With the pose at the middle row's time, if the shutter shows. The correction enters the covariance."""
    fit = _if_it_shows(estimate)
    return replace(estimate, camera=fit.camera) if fit else estimate


def weighed_without_shutter(estimate: Estimate) -> Estimate:
    """The same, and as certain as it is once the shutter no longer sets the image's regions at odds."""
    if (fit := _if_it_shows(estimate)) is None:
        return estimate
    seen, lens = estimate.observations[0], fit.camera.pinhole

    def straightened(pixels: np.ndarray) -> np.ndarray:
        rays = lens.lift(pixels, np.ones(len(pixels)))
        return lens.project(rays - _times(seen, pixels)[:, None] * np.cross(fit.rate, rays))

    levels = [
        replace(level, found=replace(level.found, pixels=straightened(level.found.pixels)))
        for level in seen.levels
    ]
    matches = replace(seen.matches, pixels=straightened(seen.matches.pixels)) if seen.matches else None
    straight = Observation(seen.view, fit.camera, levels, matches)
    covariance = certainty_of([straight], estimate.free_focal).covariance
    return replace(estimate, camera=fit.camera, evidence=replace(estimate.evidence, covariance=covariance))


def _if_it_shows(estimate: Estimate) -> MidFrame | None:
    if estimate.unaided or estimate.camera is not estimate.aligned:  # its pose is not its own patches'
        return None
    if _at_mid_frame(estimate.observations[0], free_focal=False, most=_SAMPLE).gain < _MAY_SHOW:
        return None
    fit = _at_mid_frame(estimate.observations[0], free_focal=False)
    return fit if fit.gain > _SHOWS else None


def _times(seen: Observation, pixels: np.ndarray) -> np.ndarray:
    """(M,) from -0.5 to 0.5, over rows that lie along the photo's long side."""
    lens = seen.view.plan.camera
    row = seen.view.to_photo[int(lens.width >= lens.height)]
    return pixels @ row[:2] + (row[2] - 0.5)


def _at_mid_frame(seen: Observation, free_focal: bool, most: int | None = None) -> MidFrame:
    """Solved together with a rate of turn."""
    found = seen.correspondences()
    if most:
        found = found[np.arange(0, len(found), len(found) // most + 1)]
    return fit_rolling_shutter(found, _times(seen, found.pixels), seen.at, free_focal, _SCALES)

"""Carries the places that ambiguous frames have compared along the odometry, for the next frame."""

from dataclasses import replace

import numpy as np

from splathloc.geometry.pose import Pose, to_step
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.results import Place
from splathloc.localization.tracking.odometry import DRIFT
from splathloc.localization.tracking.odometry_check import sigmas

_TOO_VAGUE = 0.1  # scene depths, from which a place can no longer be looked at, or told from its neighbour


def moved(places: tuple[Place, ...], motion: Pose) -> tuple[Place, ...]:
    """`motion` is the camera's, in its own frame."""
    distance, angle = np.linalg.norm(to_step(motion).reshape(2, 3), axis=1)
    kept = []
    for place in places:
        camera = place.pose.carried_to(place.pose.pose @ motion)
        # Drift is a bias, so it adds to the deviation along each axis, and not to the variance.
        drift = DRIFT * np.array([distance, angle + distance / place.scale])
        added = np.diag(np.repeat(drift * (drift + 2 * sigmas(camera) / np.sqrt(3)), 3))
        if (
            sigmas(camera := UncertainPose(camera.pose, camera.covariance + added))[0]
            < _TOO_VAGUE * place.scale
        ):
            kept.append(replace(place, pose=camera))
    return tuple(kept)

"""Several solutions for one place, from views at other scales and rolls, made into one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splathloc.geometry.pose import adjoint, from_step, to_step
from splathloc.localization.refinement.estimate import Estimate


def averaged(estimate: Estimate, others: Sequence[Estimate]) -> Estimate:
    """With the mean pose, each weighted by its information. They share one photo, so the covariance stays.

    The first to pass the limit on uncertainty has often passed by luck, and is no truer than the rest.
    """
    own, view = estimate.camera.camera_from_map, estimate.candidate.view
    total, pull = np.linalg.inv(estimate.evidence.covariance), np.zeros(6)
    for other in others:
        change = adjoint(other.candidate.view.pinhole_from_rig @ view.pinhole_from_rig.inverse())
        information = change.T @ np.linalg.solve(other.evidence.covariance, change)
        total += information
        pull += information @ to_step(view.pinhole_from_rig @ other.camera_from_map @ own.inverse())
    mean = from_step(np.linalg.solve(total, pull)) @ own
    return replace(estimate, camera=replace(estimate.camera, camera_from_map=mean))

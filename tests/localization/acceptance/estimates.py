"""Made-up estimates. Without arguments, one that passes every rule with room to spare."""

import math
from dataclasses import fields, replace
from types import SimpleNamespace

import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose, from_step
from splathloc.geometry.solver import PosedCamera
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.evidence import Evidence, Support
from splathloc.localization.results import Route
from splathloc.localization.retrieval.candidate import Candidate

PATCHES = Support(inliers=900, inlier_ratio=0.9, agreement=0.95, spread=1.0, error=0.2, tiles=np.ones(100))
GOOD = Evidence(
    patches=PATCHES,
    keypoints=None,
    covariance=1e-8 * np.eye(6),
    depth=1.0,
    zoom=0.0,
    zoom_sigma=0.002,
    step_per_zoom=np.zeros(6),
)
_UPRIGHT = SimpleNamespace(pinhole_from_rig=Pose.identity())


def estimate(focal=500.0, near=False, x=0.0, route=Route.RETRIEVAL, **changes):
    """`changes` may name fields of the patches' support, of the evidence, or of the estimate."""

    def changed(record, **more):
        own = {field.name: changes.pop(field.name) for field in fields(record) if field.name in changes}
        return replace(record, **own, **more)

    evidence = changed(GOOD, patches=changed(PATCHES))
    camera = PosedCamera(from_step([x, 0, 0, 0, 0, 0]), Pinhole(640, 480, focal, focal, 320, 240))
    candidate = Candidate(_UPRIGHT, camera.camera_from_map, route, near=near)
    return replace(Estimate(candidate, camera, camera, evidence, 0.1, True, False), **changes)


def keypoints(inliers=200, agreement=0.6, **changes):
    return replace(PATCHES, inliers=inliers, agreement=agreement, score=0.9 * inliers, **changes)


def tiles(confirmed, first=0):
    """Of a hundred."""
    return np.roll(np.arange(100) < confirmed, first).astype(float)


def sigmas(position, degrees):
    return np.diag([position**2, 0, 0, math.radians(degrees) ** 2, 0, 0])

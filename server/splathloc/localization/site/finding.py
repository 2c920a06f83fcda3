"""One query's search of one block, and what it finds there, in terms that hold across blocks and maps."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.answer import in_world
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.prepared import PreparedQuery
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.results import Localized, Reason
from splathloc.localization.retrieval.candidate import same_place


@dataclass(eq=False)
class BlockSearch:
    pipeline: Pipeline
    query: PreparedQuery
    capture: int = 0  # these two as in `Block`
    registration_sigma: tuple[float, float] = (0.0, 0.0)
    _first_impression: int | None = field(default=None, init=False)

    @property
    def first_impression(self) -> int:
        # Not a `cached_property`, which before Python 3.12 holds one lock for all instances.
        if self._first_impression is None:
            self._first_impression = self.pipeline.first_impression(self.query)
        return self._first_impression

    def run(self) -> "Finding | Reason":
        outcome = self.pipeline.explain(self.query)
        return outcome if isinstance(outcome, Reason) else Finding(self, outcome)


@dataclass(frozen=True, eq=False)
class Finding:
    search: BlockSearch
    estimate: Estimate  # in that block's frame

    @cached_property
    def world_from_camera(self) -> Pose:
        return self.search.pipeline.scene.info.frame.world_from_camera(self.estimate.camera_from_map)

    def is_at(self, world_from_camera: Pose) -> bool:
        frame = self.search.pipeline.scene.info.frame
        return same_place(frame.camera_from_map(world_from_camera), self.estimate.camera_from_map)

    def misfit_to(self, other: "Finding") -> float:
        """The squared Mahalanobis distance between the two answers."""
        covariance = self.answer.covariance + other.answer.covariance
        error = UncertainPose(self.world_from_camera, covariance).error_to(other.world_from_camera)
        return float(error @ np.linalg.solve(covariance, error))

    def in_block_of(self, other: "Finding") -> Estimate:
        """For comparing places. Only its `camera` is in the other's frame."""
        estimate, frame = self.estimate, other.search.pipeline.scene.info.frame
        pose = estimate.candidate.view.pinhole_from_rig @ frame.camera_from_map(self.world_from_camera)
        return replace(estimate, camera=PosedCamera(pose, estimate.camera.pinhole))

    @cached_property
    def answer(self) -> Localized:
        """A block that was added to a map is no truer than its registration there."""
        info, sigma = self.search.pipeline.scene.info, self.search.registration_sigma
        result = in_world(self.estimate, self.search.query, info)
        if not any(sigma):
            return result
        covariance = result.covariance + np.diag(np.repeat(sigma, 3) ** 2)
        position = result.world_from_camera.translation
        accuracy = info.earth.accuracy(position, covariance) if info.earth else None
        return replace(result, covariance=covariance, geopose_accuracy=accuracy)

"""What refinement hands to acceptance."""

import math
from dataclasses import dataclass

from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera
from splathloc.localization.refinement.evidence import Evidence, Observation
from splathloc.localization.retrieval.candidate import Candidate


@dataclass(frozen=True, eq=False)
class Estimate:
    """A refined candidate."""

    candidate: Candidate
    camera: PosedCamera  # the answer
    aligned: PosedCamera  # where the patches put the camera: the same, unless other matches gave the answer
    evidence: Evidence
    correction: float  # pixels by which the finest level moved the pose that the level above had found
    settled: bool  # whether another round would tell nothing new, or there was no time for one
    free_focal: bool
    observations: tuple[Observation, ...] = ()  # of the candidate's view, and then of a rig's others
    unaided: "Estimate | None" = None  # the same before the other views joined in
    typical_error: float = math.inf  # of the finest level's patches, in its pixels
    smeared: bool = False  # whether the image looked blurred, so that the render was smeared to match
    triangulated: bool = True  # whether the map's landmarks are, and so check the splats' depth

    @property
    def level(self) -> int:
        """The finest that its patches were aligned at: 0 is full size, and 1 is half."""
        return self.observations[0].levels[0].level

    @property
    def alone(self) -> "Estimate":
        return self.unaided or self

    @property
    def camera_from_map(self) -> Pose:
        """Of the caller's camera, whichever view this is and whichever way it was rolled."""
        return self.candidate.view.pinhole_from_rig.inverse() @ self.camera.camera_from_map

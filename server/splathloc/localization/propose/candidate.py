"""What retrieval hands to refinement."""

from collections.abc import Iterable
from dataclasses import dataclass

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose, separation
from splathloc.geometry.solver import Consensus, PosedCamera
from splathloc.localization.propose.keypoint_matches import KeypointMatches
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.last_renders import LastRenders
from splathloc.localization.results import Route

SAME_PLACE = 0.08, 6.0  # scene depths and degrees


@dataclass(frozen=True)
class Candidate:
    """A place where the camera may be."""

    view: QueryView
    viewpoint: Pose  # camera_from_map of a mapping view, a virtual view or a prior
    route: Route  # for the response alone
    consensus: Consensus | None = None  # of the matches with that viewpoint, if they gave a pose
    keypoints: KeypointMatches | None = None  # that the consensus is of, if they are with landmarks
    near: bool = False  # whether patches alone can get from the viewpoint to the pose
    held: bool = False  # whether the pose rests on other views too, and would stray if refined alone
    needs: float = 0.0  # the agreement of a first round, without which it gets no second
    sharp: bool = False  # whether the image is known to have no motion blur
    level: int | None = None  # to end at, so that its inliers compare with those of the pose that it rivals
    last_renders: LastRenders | None = None  # of the track that predicted it
    lens: Pinhole | None = None  # to start with, if another pose has found that it is not the view's

    @property
    def camera(self) -> PosedCamera:
        """As solved, or else at the viewpoint."""
        return (
            self.consensus.camera
            if self.consensus
            else PosedCamera(self.viewpoint, self.lens or self.view.pinhole)
        )

    @property
    def camera_from_map(self) -> Pose:
        return self.camera.camera_from_map

    @property
    def rig_from_map(self) -> Pose:
        """The same for the caller's camera, whichever view this is and whichever way it was rolled."""
        return self.view.pinhole_from_rig.inverse() @ self.camera_from_map

    @property
    def inliers(self) -> int:
        return self.consensus.inliers if self.consensus else 0


def same_place(camera_from_map: Pose, other_from_map: Pose) -> bool:
    """Whether two poses are one answer, more or less precise, and not two explanations."""
    distance, degrees = separation(camera_from_map, other_from_map)
    return bool(distance < SAME_PLACE[0] and degrees < SAME_PLACE[1])


def strongest(candidates: Iterable[Candidate]) -> Candidate:
    """Of equals, the first."""
    return max(candidates, key=lambda candidate: candidate.inliers)

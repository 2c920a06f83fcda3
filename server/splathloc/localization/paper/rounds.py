"""The paper's refinement: render at the pose, match afresh, solve, and repeat."""

from splathloc.geometry.solver import Consensus, PosedCamera, image_distance
from splathloc.kernels.solver import polish
from splathloc.localization.paper.matcher import Matcher
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.camera import with_likeliest_lens
from splathloc.localization.results import Stage

_UNCHANGED = 0.25  # pixels
_SCALE, _REACH = 1.5, 15.0  # of the loss in standard deviations, and in pixels


def rematched(
    matcher: Matcher, view: QueryView, camera: PosedCamera, rounds: int, hybrid: bool
) -> PosedCamera:
    for _ in range(rounds):
        consensus = (
            matcher.hybrid(view, camera)
            if hybrid
            else matcher.sparse(view, camera.camera_from_map, camera.pinhole)
        )
        if consensus is None:
            break
        before, camera = camera, polished(view, consensus)
        with view.stopwatch.stage(Stage.SOLVE):
            camera = with_likeliest_lens(view, consensus.found, camera)
        if image_distance(before, camera, consensus.found.points) < _UNCHANGED:
            break
    return camera


def polished(view: QueryView, consensus: Consensus) -> PosedCamera:
    """RANSAC saw only a sample of the matches."""
    with view.stopwatch.stage(Stage.SOLVE):
        return polish(consensus.found, consensus.camera, (_SCALE, _SCALE), reach=_REACH)

"""The verdict on a query's estimates. Nothing here renders or matches."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from splathloc.localization.acceptance.rivals import (
    beats,
    loses_to_mirrored,
    loses_to_single,
    loses_to_zoomed,
    settles_focal,
    support,
)
from splathloc.localization.acceptance.rules import objection
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.results import Reason, Route
from splathloc.localization.retrieval.candidate import same_place

# The later a reason stands here, the nearer its pose came to being believed.
_PROMISE = (
    Reason.NO_SIMILAR_VIEW,
    Reason.RENDER_DISAGREES,
    Reason.WEAK_MATCHES,
    Reason.UNSTABLE,
    Reason.FOCAL_MISMATCH,
    Reason.OUTSIDE_RADIUS,
    Reason.GRAVITY_MISMATCH,
    Reason.RIG_MISMATCH,
    Reason.AMBIGUOUS,
)
_PLENTY = 300


@dataclass(frozen=True)
class Verdict:
    objection: Reason | None
    final: bool  # the pose is accepted, or the image itself is at fault and no candidate can do better


def leader(estimates: Iterable[Estimate]) -> Estimate | None:
    """The best explanation so far. One that passes the rules comes before any that does not."""
    return max(estimates, key=lambda estimate: (not objection(estimate), support(estimate)), default=None)


def choose_place(estimates: Sequence[Estimate], tracked: bool) -> Estimate | None:
    """The leader, or None if another place explains the image about as well. A track settles such a tie."""
    best = leader(estimates)
    assert best is not None
    tied = [
        rival
        for rival in estimates
        if not same_place(rival.camera_from_map, best.camera_from_map)
        and _is_credible(rival)
        and not beats(best, rival)
    ]
    if not tied or objection(best):
        return best
    followed = [each for each in estimates if each.candidate.route is Route.PRIOR and not objection(each)]
    if tracked and followed:
        pose = followed[0].camera_from_map
        return followed[0] if any(same_place(pose, each.camera_from_map) for each in (best, *tied)) else None
    return None


def _is_credible(estimate: Estimate) -> bool:
    """Retrieval passes on keypoints only if they contend."""
    return not objection(estimate) or estimate.evidence.keypoints is not None


def judge(
    estimate: Estimate,
    zoomed: Estimate | None = None,
    mirrored: Sequence[Estimate] = (),
    singles: Sequence[Estimate] = (),
) -> Verdict:
    """`zoomed` is the same place with a free focal length, and `mirrored` are for the mirror image.

    `singles` are for views of a rig, each on its own.
    """
    if zoomed and loses_to_zoomed(estimate.alone, zoomed):
        return Verdict(Reason.FOCAL_MISMATCH, final=settles_focal(zoomed))
    if any(loses_to_mirrored(estimate.alone, rival) for rival in mirrored):
        return Verdict(Reason.RENDER_DISAGREES, final=True)
    if any(loses_to_single(estimate, single) for single in singles):
        return Verdict(Reason.RIG_MISMATCH, final=True)
    reason = objection(estimate)
    matched = estimate.evidence.keypoints
    # With this many keypoints the place is known, and matching in other ways would only find it again.
    return Verdict(reason, final=reason is None or (matched is not None and matched.inliers >= _PLENTY))


def most_telling(objections: Iterable[Reason]) -> Reason:
    return max(objections, key=_PROMISE.index, default=Reason.NO_SIMILAR_VIEW)

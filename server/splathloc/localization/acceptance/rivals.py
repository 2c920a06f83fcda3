"""When a pose has to beat other explanations of the image, and whether it does."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from splathloc.geometry.pose import separation
from splathloc.localization.acceptance.rules import evidence_kind, keypoints_confirm, objection
from splathloc.localization.query.request import Tracking
from splathloc.localization.query.view import QueryView
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.evidence import Evidence
from splathloc.localization.results import EvidenceKind
from splathloc.localization.retrieval.candidate import Candidate, same_place
from splathloc.scenes.keypoint_counts import SYMMETRIC
from splathloc.scenes.manifest import PoseMisfit

# Of the patches' agreement. A repeating corridor reaches 0.4 in the wrong place, and a symmetric facade 0.9
# with its own mirror image. A focal length that is 10% off leaves about 0.5, in a scene with any depth to it.
_PLACE_BEYOND_DOUBT, _FOCAL_BEYOND_DOUBT, _HANDEDNESS_BEYOND_DOUBT = 0.65, 0.75, 0.85
_TRACK_BEYOND_DOUBT = 0.45
_EDGE_OF_MAP = 0.4  # a spread under which a track rests on what few photos saw, and drifts
_RENDER_BEYOND_DOUBT = 0.8  # below this the splats may be warped, which triangulated keypoints set right
_CONTENDS = 0.75  # of such an agreement
_WORTH_A_SECOND_LOOK, _CLEARLY_BETTER = 0.15, 0.02
_SUSPICIOUS_ZOOM, _WRONG_ZOOM, _PLAINLY_WRONG_ZOOM = 0.005, 0.04, 0.06  # logs of a factor on the focal length
_CERTAIN = 4.0  # standard deviations
_WARP = 10.0  # times the misfit
_MORE, _CLEARLY_MORE = 1.03, 1.15  # inliers, which show what the half-size agreement forgives
_OF_BEST_VIEW, _CONFIRMS = 0.4, 35  # of the best view's agreement; keypoints
_RIG_TOLERANCE = 0.03, 2.0  # scene depths and degrees. A view that is off by less only drops out
_SIGNIFICANT, _LOPSIDED = 2.5, 2.0  # standard deviations of a sign test; a ratio of tiles
# An unmapped stretch of a repeating corridor reaches a keypoint agreement of 0.2 at each mapped repeat.
_KEYPOINTS_BEYOND_DOUBT = 0.3
_BEYOND_CHANCE, _STANDS_OUT = 20, 3.0  # inliers; times those of any other place
_OVER_MIRRORED = 2.0  # times the inliers that a mirrored photo would get


def doubts_place(estimate: Estimate, tracking: Tracking | None) -> bool:
    """Whether other places have to be searched before the pose is believed."""
    if tracking and estimate.candidate.near:
        own = estimate.evidence.patches
        return (
            tracking is Tracking.RECHECK or own.agreement < _TRACK_BEYOND_DOUBT or own.spread < _EDGE_OF_MAP
        )
    return estimate.evidence.patches.agreement < _PLACE_BEYOND_DOUBT


def doubts_render(estimate: Estimate, tracking: Tracking | None, smeared_map: bool = False) -> bool:
    """Whether a pose that patches alone have given is to be solved again with keypoints."""
    if estimate.evidence.keypoints or (tracking and estimate.candidate.near):
        return False
    return smeared_map or estimate.evidence.patches.agreement < _RENDER_BEYOND_DOUBT


def agreement_to_contend(estimate: Estimate) -> float:
    """A place whose patches confirm less is no rival of this pose. It is 0 unless the pose fits closely."""
    agreement = estimate.evidence.patches.agreement
    return _CONTENDS * agreement if agreement >= _RENDER_BEYOND_DOUBT else 0.0


def as_rival(candidate: Candidate, estimate: Estimate) -> Candidate:
    """Beside a close fit to a sharp render, a rival that lacks the fine detail cannot blame motion blur."""
    needs = agreement_to_contend(estimate)
    return replace(candidate, needs=needs, sharp=bool(needs) and not estimate.smeared)


def doubts_focal(
    estimate: Estimate, misfit: PoseMisfit | None = None, tracking: Tracking | None = None
) -> bool:
    """The better a map's poses fit, the less of the residuals' zoom its own warp can excuse."""
    own = estimate.evidence
    if estimate.free_focal:
        return False
    if tracking is Tracking.FOLLOW and not objection(estimate) and abs(own.zoom) < _WRONG_ZOOM:
        return False  # it was checked when the track began
    if keypoints_confirm(estimate):
        return True  # the matches that would tell are outliers to this pose, and asking them is cheap
    if own.patches.agreement < _WORTH_A_SECOND_LOOK:
        return False
    excused = min(_SUSPICIOUS_ZOOM, _WARP * misfit.forward) if misfit else _SUSPICIOUS_ZOOM
    return not fits_closely(estimate) or abs(own.zoom) >= max(excused, 0.4 * own.zoom_sigma)


def fits_closely(estimate: Estimate) -> bool:
    return estimate.evidence.patches.agreement > _FOCAL_BEYOND_DOUBT


def settles_focal(zoomed: Estimate) -> bool:
    """Whether no other place could do better. A free focal length also lifts chance matches."""
    own = zoomed.evidence.keypoints
    sure = own is not None and keypoints_confirm(zoomed) and own.total_agreement >= _KEYPOINTS_BEYOND_DOUBT
    return sure or fits_closely(zoomed)


def doubts_handedness(
    estimate: Estimate, mirror_inliers: Callable[[], int | None], upright: bool = True
) -> bool:
    """`mirror_inliers` gives about as many as an upright, mirrored photo would get at this pose, if known."""
    # A mirror image would not fit a prior or a track, which come from where the camera really is.
    if objection(estimate) or estimate.candidate.near:
        return False
    own, theirs = estimate.evidence, mirror_inliers()
    enough = _OVER_MIRRORED * (theirs + _BEYOND_CHANCE) if upright and theirs is not None else math.inf
    if own.keypoints and own.keypoints.inliers > enough:
        return False
    return own.patches.agreement <= _HANDEDNESS_BEYOND_DOUBT or (theirs or 0) >= SYMMETRIC


def doubted_views(estimate: Estimate) -> list[QueryView]:
    """Those of a rig that do not confirm the pose: they show nothing mapped, or the rig is wrong."""
    if len(estimate.observations) == 1:
        return []
    best = estimate.evidence.patches.agreement
    return [
        each.view
        for each in estimate.observations
        if each.patches.agreement < _OF_BEST_VIEW * best
        and not (each.keypoints and each.keypoints.inliers >= _CONFIRMS)
    ]


def beats(estimate: Estimate, rival: Estimate) -> bool:
    """Whether it confirms clearly more of the tiles on which the two differ.

    A rival that was solved without keypoints may have as many, so only patches can beat it.
    """
    own, other = estimate.evidence, rival.evidence
    leads = own.patches.tiles - other.patches.tiles
    if other.keypoints and not _needs_no_keypoints(own):
        leads = np.r_[leads, _keypoint_tiles(own) - _keypoint_tiles(other)]
    won, lost = int(np.sum(leads > 0.5)), int(np.sum(leads < -0.5))
    return won - lost > _SIGNIFICANT * math.sqrt(won + lost) and won >= _LOPSIDED * lost


def is_one_of_many(estimate: Estimate, places: Iterable[Candidate]) -> bool:
    """Lowe's ratio test, for a pose that few keypoints carry. The true place may be missing from the map."""
    own = estimate.evidence.keypoints
    if own is None or objection(estimate) or evidence_kind(estimate) is not EvidenceKind.KEYPOINTS:
        return False
    return own.total_agreement < _KEYPOINTS_BEYOND_DOUBT and any(
        place.inliers >= max(_BEYOND_CHANCE, own.inliers / _STANDS_OUT)
        and not same_place(place.rig_from_map, estimate.camera_from_map)
        for place in places
    )


def support(estimate: Estimate) -> float:
    """For ranking the explanations of one image."""
    own = estimate.evidence
    if _needs_no_keypoints(own):
        return 2 * own.patches.total_agreement
    return own.patches.total_agreement + (own.keypoints.total_agreement if own.keypoints else 0.0)


def loses_to_zoomed(estimate: Estimate, zoomed: Estimate) -> bool:
    """It fits clearly better, or a little better with a zoom that is far beyond its own uncertainty."""
    own, rival = estimate.evidence, zoomed.evidence
    zoom = abs(_zoom(estimate, zoomed))
    certain = zoom > max(_PLAINLY_WRONG_ZOOM, _CERTAIN * rival.zoom_sigma)
    enough = _WORTH_A_SECOND_LOOK if keypoints_confirm(zoomed) else 2 * _WORTH_A_SECOND_LOOK
    better = rival.patches.agreement > enough and (
        rival.patches.agreement > own.patches.agreement + _CLEARLY_BETTER
        or rival.patches.inliers > (_MORE if certain else _CLEARLY_MORE) * own.patches.inliers
    )
    if own.keypoints and rival.keypoints:
        gain = rival.keypoints.score / max(own.keypoints.score, 1.0)
        # From afar, the splats' depth can favour another focal length. Triangulated keypoints do not.
        if keypoints_confirm(estimate):
            better &= gain > (1.0 if certain or fits_closely(zoomed) else _MORE)
        better |= keypoints_confirm(zoomed) and gain > _CLEARLY_MORE
    return better and zoom > max(_WRONG_ZOOM, rival.zoom_sigma)


def shutter_explains(estimate: Estimate, zoomed: Estimate, zoom_beside_shutter: float) -> bool:
    """Whether a rolling shutter leaves too little of the zoom to convict the focal length."""
    return abs(zoom_beside_shutter) < max(
        _WRONG_ZOOM, zoomed.evidence.zoom_sigma, abs(_zoom(estimate, zoomed)) / 2
    )


def loses_to_mirrored(estimate: Estimate, mirrored: Estimate) -> bool:
    """Inliers decide, since a symmetric building differs from its mirror image only in its details."""
    own, rival = estimate.evidence, mirrored.evidence
    counts = [(rival.patches.inliers, own.patches.inliers)]
    if own.keypoints and rival.keypoints:
        if evidence_kind(estimate) is EvidenceKind.KEYPOINTS:
            counts = []  # patches that confirm no pose are mostly chance
        counts.append((rival.keypoints.inliers, own.keypoints.inliers))
    credible = not objection(mirrored) or rival.patches.agreement > max(
        own.patches.agreement, _TRACK_BEYOND_DOUBT
    )
    return credible and sum(theirs - ours for theirs, ours in counts) > 0


def loses_to_single(estimate: Estimate, single: Estimate) -> bool:
    """Whether one view of a rig, on its own, is sure of another pose than the rig gives it."""
    (own,) = (each for each in estimate.observations if each.view is single.candidate.view)
    gap = separation(own.at.camera_from_map, single.camera.camera_from_map)
    sure = not objection(single) and single.evidence.patches.agreement > max(
        _TRACK_BEYOND_DOUBT, 2 * own.patches.agreement
    )
    return sure and bool(np.greater(gap, _RIG_TOLERANCE).any())


def _zoom(estimate: Estimate, zoomed: Estimate) -> float:
    return math.log(zoomed.aligned.pinhole.fx / estimate.aligned.pinhole.fx)


def _needs_no_keypoints(evidence: Evidence) -> bool:
    """Then none were matched, and their lack must not count against the pose."""
    return evidence.keypoints is None and evidence.patches.agreement >= _RENDER_BEYOND_DOUBT


def _keypoint_tiles(evidence: Evidence) -> np.ndarray:
    return (
        np.nan_to_num(evidence.keypoints.tiles)
        if evidence.keypoints
        else np.zeros_like(evidence.patches.tiles)
    )

"""The other explanations that a hypothesis suggests, and has to beat."""

import math
from dataclasses import replace

import numpy as np

from splathloc.geometry.pose import Pose, separation
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.propose.block_search import BlockSearch
from splathloc.localization.propose.candidate import Candidate, strongest
from splathloc.localization.propose.sources import WORTH_REFINING, keyframes
from splathloc.localization.query.view import QueryView
from splathloc.localization.refine.evidence import CLOSE
from splathloc.localization.results import Reason, Route

_CONTENDS = 0.5  # of the leader's inliers
_CONTENDS_CLOSELY = 0.75  # of the agreement of a close fit
_MIRRORED_KEYFRAMES, _MIRRORED_VIEWS = 8, 3
_BEYOND_CHANCE, _OVER_MIRRORED = 20, 2.0  # inliers; times those that a mirrored photo would get
_SIGNIFICANT = 3.0  # standard deviations of a sign test
_RIG_TOLERANCE = 0.03, 2.0  # scene depths and degrees. A view that is off by less only drops out


def agreement_to_contend(leader: Hypothesis) -> float:
    """A place whose patches confirm less is no rival. It is 0 unless the leader fits closely."""
    agreement = leader.evidence.patches.agreement
    return _CONTENDS_CLOSELY * agreement if agreement >= CLOSE else 0.0


def at(search: BlockSearch, world_from_camera: Pose, like: Hypothesis) -> list[Hypothesis]:
    """At a known pose, with the image, roll and kinds of evidence of `like`, so that the two compare."""
    own, found = like.estimate.candidate, []
    for image in (each for each in search.tried if each.mount.index == own.view.mount.index):
        view = image.view(own.view.plan.roll)
        pose = view.pinhole_from_rig @ search.block.info.frame.camera_from_map(world_from_camera)
        if not (own.keypoints and search is like.search):
            # Beside a close fit to a sharp render, a rival that lacks fine detail cannot blame motion blur.
            needs, lens = agreement_to_contend(like), own.view.error_of(like.estimate.camera.pinhole)
            lens *= view.plan.camera == own.view.plan.camera
            start = Candidate(
                view, pose, Route.RETRIEVAL, near=True, needs=needs, lens=view.pinhole_with(lens)
            )
            found.append(replace(start, sharp=bool(needs) and not like.evidence.smeared))
        if own.keypoints and search.places:
            found += [
                each
                for each in search.places.compare(view, [], [pose])
                if each.inliers >= _CONTENDS * own.inliers
            ]
    return search.refined(found)


def with_keypoints(leader: Hypothesis) -> list[Hypothesis]:
    """Where patches fit loosely the splats may be warped, which triangulated keypoints set right."""
    search, estimate = leader.search, leader.estimate
    if estimate.candidate.keypoints or leader.needs_no_search or search.places is None:
        return []
    found = search.places.compare(estimate.candidate.view, [], [estimate.camera.camera_from_map])
    return search.refined(each for each in found if each.inliers >= _BEYOND_CHANCE)


def mirror_images(leader: Hypothesis) -> list[Hypothesis]:
    """At the pose's roll, and upright: a mirrored photo that is turned over can pass for a true one."""
    search, own = leader.search, leader.estimate.candidate
    upright = next(image.upright for image in search.tried if image.mount is own.view.mount)
    if not _may_be_mirrored(leader, own.view is upright):
        return []
    views = [own.view, *[upright] * (upright.plan.roll != own.view.plan.roll)]
    found = [each for view in views for each in _like(search, own, view.mirrored())]
    return search.refined(
        [replace(each, level=leader.estimate.level) for each in found], Reason.RENDER_DISAGREES
    )


def single_views(leader: Hypothesis) -> list[Hypothesis]:
    """Of a rig: where each view that does not confirm the pose would be by itself."""
    search, found = leader.search, []
    for seen in leader.estimate.unconfirmed:
        if any(seen.view is image.upright for image in search.tried):
            best = strongest(search.until_strong(search.first_looks(seen.view, _MIRRORED_VIEWS)))
            for each in search.refined([best] * (best.inliers >= WORTH_REFINING), Reason.RIG_MISMATCH):
                gap = separation(seen.at.camera_from_map, each.estimate.camera.camera_from_map)
                found += [each] * bool(np.greater(gap, _RIG_TOLERANCE).any())
    return found


def _may_be_mirrored(leader: Hypothesis, upright: bool) -> bool:
    estimate, landmarks = leader.estimate, leader.search.block.landmarks
    if estimate.candidate.near:  # a prior or a track comes from where the camera really is
        return False
    keypoints, loose = leader.evidence.keypoints, leader.evidence.patches.agreement < CLOSE
    if not landmarks:
        return loose
    if upright and keypoints:
        theirs = landmarks.mirror_inliers(estimate.camera) + _BEYOND_CHANCE
        if keypoints.inliers > _OVER_MIRRORED * theirs:
            return False
    return loose or landmarks.is_symmetric(estimate.camera)


def _like(search: BlockSearch, own: Candidate, view: QueryView) -> list[Candidate]:
    """For another view, by the means that found `own`, if it contends."""
    if not (own.keypoints and search.places):
        best = strongest(search.until_strong(search.first_looks(view, _MIRRORED_VIEWS)))
        return [best] * (best.inliers > min(_CONTENDS * own.inliers, search.settings.strong_inliers))
    familiar = own.inliers > 2 * search.settings.strong_inliers
    found = search.places.compare(view, keyframes(search, view, familiar)[:_MIRRORED_KEYFRAMES], [])[:1]
    return [
        each
        for each in found
        if own.inliers - each.inliers < _SIGNIFICANT * math.sqrt(own.inliers + each.inliers)
    ]

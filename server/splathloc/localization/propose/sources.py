"""The ways to find where a camera may be. Each gives the candidates that are worth refining."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from splathloc.localization.propose.block_search import BlockSearch
from splathloc.localization.propose.candidate import Candidate, strongest
from splathloc.localization.query.prepared import PreparedImage
from splathloc.localization.query.view import QueryView
from splathloc.localization.render import is_smeared
from splathloc.localization.results import Route

# Inliers. The score, and not these, keeps false poses out.
WORTH_REFINING, _WORTH_REFINING_KEYPOINTS = 12, 20
PROMISING = 30  # which photos of other places seldom reach
_PLAIN = 0.55  # of the matches are inliers where the render alone will settle the pose
_MAY_BE_PLAIN = 0.6  # an agreement from which more rounds may make keypoints needless
_TURNED_CANDIDATES = 3
_SCALES = 0.55, 1.7  # for a camera much nearer to things than the mapping one was, or much further
_MAX_PRIOR_DISTANCE = 1e4  # scene depths from the map; a prior further off is not worth a render


def prior(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    if image.prior is None:
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        camera_from_map = search.block.info.frame.camera_from_map(image.prior)
    if not np.abs(camera_from_map.translation).max() < _MAX_PRIOR_DISTANCE:
        return []
    found = Candidate(image.view(), camera_from_map, Route.PRIOR, near=True, last_renders=image.last_renders)
    search.tried[image].append(found)
    return [found]


def first_look(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    """A pose that keypoints will have to confirm is not worth a render before they have.

    They always have to in a smeared map, and at a symmetric place, where only they tell the image from its
    mirror image.
    """
    landmarks = search.block.landmarks
    return [
        replace(found, needs=_MAY_BE_PLAIN)
        for found in best_of(search, image, search.first_looks(image.upright, search.settings.candidates))
        if found.consensus
        and found.inliers >= max(PROMISING, _PLAIN * len(found.consensus.found))
        and not (landmarks and (is_smeared(search.block.info) or landmarks.is_symmetric(found.camera)))
    ]


def keypoints(search: BlockSearch, image: PreparedImage, view: QueryView | None = None) -> list[Candidate]:
    """The places that contend. Those of the prior and of the best first look are always tried."""
    if search.places is None:
        return []
    view = view or image.upright
    own = [each for each in search.tried[image] if each.view is view]
    known = [each for each in own if each.near or (each.consensus and each is strongest(own))]
    familiar = any(each.inliers > search.settings.strong_inliers for each in known)
    poses = [each.camera_from_map for each in known]
    return _noted(search, image, search.places.compare(view, keyframes(search, view, familiar), poses))


def all_images(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    """From the matches of a rig's images together, of which none may have enough alone."""
    query = search.query
    if search.places is None or len(query.images) == 1 or image is not query.present[0]:
        return []
    views = [each.upright for each in query.images]
    ranked = [keyframes(search, view) for view in views]
    return search.places.across(views, ranked, [each.upright for each in query.present])


def best_first_look(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    """Blur leaves an image cells where it leaves no keypoints."""
    return _passed_over(search, image, PROMISING)


def weak_first_look(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    return _passed_over(search, image, WORTH_REFINING)


def rolls(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    """A stream's next frame is on its way, so its frames take this source and the next in turn."""
    lost = search.query.request.frames_lost
    if not search.settings.search_roll or (lost and lost % 2):
        return []
    views = map(image.view, search.ranking.likely_rolls(image))
    best = best_of(
        search, image, (each for view in views for each in search.first_looks(view, _TURNED_CANDIDATES))
    )
    leads = best and best[0] is strongest(search.tried[image])
    promising = [each for each in best if each.inliers >= PROMISING]
    return promising + (keypoints(search, image, best[0].view) if leads else [])


def scales(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    lost = search.query.request.frames_lost
    if search.places is None or (lost is not None and not lost % 2):
        return []
    best = strongest(search.tried[image])
    if best.inliers < PROMISING and not search.ranking.resembles_the_map(best.view):
        return []
    views = dict.fromkeys(image.view(best.view.plan.roll, scale) for scale in _SCALES)
    return [found for view in views if view is not best.view for found in keypoints(search, image, view)]


def keyframes(search: BlockSearch, view: QueryView, familiar: bool = False) -> list[int]:
    """Best first. A `familiar` image has matched well at a first look, so half as many are enough."""
    assert search.block.landmarks
    views = search.ranking.ranked(view) if familiar else search.ranking.at_both_sizes(view)
    ranked = dict.fromkeys(search.block.landmarks.keyframe_of_view[views].tolist())
    return list(ranked)[: math.ceil(search.settings.compared_keyframes / (1 + familiar))]


def best_of(search: BlockSearch, image: PreparedImage, candidates: Iterable[Candidate]) -> list[Candidate]:
    """The first strong one, or else the strongest if it is worth refining."""
    search.tried[image] += (verified := search.until_strong(candidates))
    return [best] if verified and (best := strongest(verified)).inliers >= WORTH_REFINING else []


def _passed_over(search: BlockSearch, image: PreparedImage, inliers: int) -> list[Candidate]:
    best = strongest(each for each in search.tried[image] if each.keypoints is None)
    refined = any(best is each.candidate for each in search.estimates)
    return [best] if best.inliers >= inliers and not refined else []


def _noted(search: BlockSearch, image: PreparedImage, found: list[Candidate]) -> list[Candidate]:
    search.tried[image] += found
    return [each for each in found if each.inliers >= _WORTH_REFINING_KEYPOINTS]

"""The paper's Algorithm 1: verify retrieved views and, if none is strong, virtual ones around the best."""

from dataclasses import replace

from splathloc.geometry.pose import Pose
from splathloc.localization.propose.block_search import BlockSearch
from splathloc.localization.propose.candidate import Candidate, strongest
from splathloc.localization.propose.sources import PROMISING, best_of
from splathloc.localization.query.prepared import PreparedImage
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Route, Stage


def algorithm_1(search: BlockSearch, image: PreparedImage, view: QueryView | None = None) -> list[Candidate]:
    """Its result is a viewpoint: the pose that verified it is dropped."""
    view, settings = view or image.upright, search.settings
    retrieved = map(search.block.scene.views.pose, search.ranking.nearest(view, settings.candidates))
    best = strongest(search.until_strong(_verified(search, view, pose) for pose in retrieved))
    if best.inliers < settings.strong_inliers:
        virtual = search.block.virtual_views.nearest(
            search.ranking, view, best.viewpoint, search.block.matcher.canvas(view)
        )
        best = strongest([best, *(_verified(search, view, pose, Route.VIRTUAL_VIEWS) for pose in virtual)])
    search.tried[image].append(best)
    return [replace(best, consensus=None)] if best.inliers else []


def algorithm_1_rolled(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    """At the roll whose first retrieved view does best."""
    if not search.settings.search_roll:
        return []
    nearest = [
        _verified(search, view, search.block.scene.views.pose(next(search.ranking.nearest(view, 1))))
        for view in map(image.view, image.other_rolls)
    ]
    return algorithm_1(search, image, strongest(nearest).view)


def virtual_views(search: BlockSearch, image: PreparedImage) -> list[Candidate]:
    """The second half alone, after cheaper sources. The views are verified by their rendered features."""
    best, matcher = strongest(search.tried[image]), search.block.matcher
    # They improve a weak match. Where there is none, or a stream's next frame is on its way, they only delay.
    if (
        not search.settings.virtual_views
        or best.inliers < PROMISING
        or search.query.request.frames_lost is not None
    ):
        return []
    poses = search.block.virtual_views.nearest(
        search.ranking, best.view, best.viewpoint, matcher.canvas(best.view)
    )
    found = (
        Candidate(best.view, pose, Route.VIRTUAL_VIEWS, matcher.coarse(best.view, pose)) for pose in poses
    )
    with best.view.stopwatch.stage(Stage.VERIFY):
        return best_of(search, image, found)


def _verified(
    search: BlockSearch, view: QueryView, viewpoint: Pose, route: Route = Route.RETRIEVAL
) -> Candidate:
    with view.stopwatch.stage(Stage.VERIFY):
        return Candidate(view, viewpoint, route, search.block.matcher.sparse(view, viewpoint))

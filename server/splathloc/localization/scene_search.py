"""Finds which of several maps a query was taken in."""

from collections.abc import Mapping

from splathloc.localization.acceptance.rivals import beats, doubts_place, support
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.query.stopwatch import OutOfTime, Stopwatch
from splathloc.localization.results import NotLocalized, Reason, Result
from splathloc.localization.site.finding import Finding
from splathloc.localization.site.pipeline import MapPipeline, search_in

_FULL_SEARCHES = 3  # the best-looking maps, which get every fallback
_CONTENDS = 0.4  # of the first impression of a map that gave a pose
_CLEARLY_MORE = 2.0  # times as many inliers
_SAME_POSE = 100.0  # a squared Mahalanobis distance


def localize_anywhere(
    pipelines: Mapping[str, MapPipeline], query: Query, deadline: Deadline | None = None
) -> tuple[str | None, Result]:
    """The map's name and the pose in it, or None and why not. The time grows with the number of maps."""
    stopwatch, scores, searches = Stopwatch(deadline), {}, {}
    try:
        for name, pipeline in pipelines.items():
            searches[name] = search_in(pipeline, query, stopwatch)
            scores[name] = searches[name].first_impression if len(pipelines) > 1 else 0
            if len(searches) > _FULL_SEARCHES:
                del searches[min(searches, key=scores.__getitem__)]
    except OutOfTime:
        return None, NotLocalized(Reason.OUT_OF_TIME, stopwatch.seconds)
    found, refused = dict[str, Finding](), dict[str, Reason]()
    for name in sorted(searches, key=scores.__getitem__, reverse=True):
        if found and scores[name] < _CONTENDS * max(scores[other] for other in found):
            break
        outcome = searches[name].run()
        if outcome is Reason.OUT_OF_TIME:
            return None, NotLocalized(outcome, stopwatch.seconds)
        if isinstance(outcome, Reason):
            refused[name] = outcome
        else:
            found[name] = outcome
    if not found:
        return None, NotLocalized(next(iter(refused.values()), Reason.NO_SIMILAR_VIEW), stopwatch.seconds)
    name, best = max(found.items(), key=lambda item: support(item[1].estimate))
    # A map that knows the image about as well may be the right one, though it fixes no pose.
    unsettled = [scores[other] for other, reason in refused.items() if reason is not Reason.NO_SIMILAR_VIEW]
    if not all(_prevails(best, rival) for rival in found.values()) or (
        doubts_place(best.estimate, None) and _CLEARLY_MORE * max(unsettled, default=0) > scores[name]
    ):
        return None, NotLocalized(Reason.AMBIGUOUS, stopwatch.seconds)
    return name, best.answer


def _prevails(best: Finding, rival: Finding) -> bool:
    """Two maps of one place, in one frame, do not contradict each other.

    Like places in unrelated frames can have like coordinates too, so the poses must agree closely.
    If neither explains the image beyond doubt, a small lead may only mean that one map covers more of it.
    """
    if best.is_at(rival.world_from_camera) and best.misfit_to(rival) < _SAME_POSE:
        return True
    own, other = best.estimate, rival.estimate
    convincing = (
        not doubts_place(own, None) or own.candidate.inliers >= _CLEARLY_MORE * other.candidate.inliers
    )
    return convincing and beats(own, other)

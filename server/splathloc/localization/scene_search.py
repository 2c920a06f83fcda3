"""Finds which of several maps a query was taken in."""

from collections.abc import Mapping

from splathloc.localization.acceptance.rivals import beats, support
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.query.stopwatch import OutOfTime, Stopwatch
from splathloc.localization.results import NotLocalized, Reason, Result
from splathloc.localization.site.finding import Finding
from splathloc.localization.site.pipeline import MapPipeline, search_in

_FULL_SEARCHES = 3  # the best-looking maps, which get every fallback
_CONTENDS = 0.4  # of the first impression of a map that gave a pose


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
    found, objections = dict[str, Finding](), []
    for name in sorted(searches, key=scores.__getitem__, reverse=True):
        if found and scores[name] < _CONTENDS * max(scores[other] for other in found):
            break
        outcome = searches[name].run()
        if outcome is Reason.OUT_OF_TIME:
            return None, NotLocalized(outcome, stopwatch.seconds)
        if isinstance(outcome, Reason):
            objections.append(outcome)
        else:
            found[name] = outcome
    if not found:
        return None, NotLocalized(objections[0] if objections else Reason.NO_SIMILAR_VIEW, stopwatch.seconds)
    name, best = max(found.items(), key=lambda item: support(item[1].estimate))
    for rival in found.values():
        # Two maps of one place, in one frame, do not contradict each other.
        if not (beats(best.estimate, rival.estimate) or best.is_at(rival.world_from_camera)):
            return None, NotLocalized(Reason.AMBIGUOUS, stopwatch.seconds)
    return name, best.answer

"""Which capture to believe, where a map has several of one place."""

from collections.abc import Sequence

from splathloc.localization.decide import explanations, is_credible
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.score import SIGNIFICANT, tile_lead
from splathloc.localization.site.layout import Layout

_CHI_SQUARED_99 = 16.8  # with six degrees of freedom


def current(hypotheses: list[Hypothesis], layout: Layout) -> list[Hypothesis]:
    """Without those that another capture has outdated or superseded."""
    if len(captures := sorted(set(map(_capture, hypotheses)))) < 2:
        return hypotheses
    usable = [
        each
        for each in hypotheses
        if is_credible(each) and each.is_precise and not (each.fault or each.excluded)
    ]
    best = [
        each
        for capture in captures
        for each in explanations([own for own in usable if _capture(own) == capture])
    ]
    return [
        each
        for each in hypotheses
        if not _is_outdated(each, best, layout) and _believed(each, best) in (None, _capture(each))
    ]


def _is_outdated(old: Hypothesis, best: Sequence[Hypothesis], layout: Layout) -> bool:
    """Whether a later capture has been at its pose, and saw what the image shows only somewhere else."""
    for capture in {_capture(each) for each in best if _capture(each) > _capture(old)}:
        own = [each for each in best if _capture(each) == capture]
        if (
            not any(old.is_at(each.pose.pose) for each in own)
            and not all(tile_lead(old.evidence, each.evidence) > SIGNIFICANT for each in own)
            and layout.has_retaken(capture, old.pose.pose)
        ):
            return True
    return False


def _believed(place: Hypothesis, best: Sequence[Hypothesis]) -> int | None:
    """If the image favours neither of two captures, the old pose stays, unless the new one contradicts it."""
    chosen = None
    for newer in (each for each in best if each.agrees_with(place)):
        lead = tile_lead(newer.evidence, chosen.evidence) if chosen else 0.0
        if chosen is None or (
            lead > 0 if abs(lead) > SIGNIFICANT else chosen.misfit_to(newer) > _CHI_SQUARED_99
        ):
            chosen = newer
    return _capture(chosen) if chosen else None


def _capture(hypothesis: Hypothesis) -> int:
    return hypothesis.search.block.capture

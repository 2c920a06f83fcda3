"""Which of several blocks' findings to believe. Nothing here renders or matches."""

from collections.abc import Sequence

from splathloc.localization.acceptance.rivals import beats, support
from splathloc.localization.acceptance.rules import objection
from splathloc.localization.acceptance.verdict import choose_place
from splathloc.localization.site.finding import Finding
from splathloc.localization.site.layout import Layout

_CHI_SQUARED_99 = 16.8  # with six degrees of freedom


def choose(findings: Sequence[Finding], layout: Layout, tracked: bool) -> Finding | None:
    """None if two places are tied. At least one of the findings passes the rules."""
    accepted = [each for each in findings if not objection(each.estimate)]
    current = [each for each in findings if not _is_outdated(each, accepted, layout)]
    estimates = [each.in_block_of(findings[0]) for each in current]
    if (best := choose_place(estimates, tracked)) is None:
        return None
    winner = current[estimates.index(best)]
    of_capture = {winner.search.capture: winner}
    for each in sorted(accepted, key=lambda each: support(each.estimate)):
        if winner.is_at(each.world_from_camera):
            of_capture[each.search.capture] = each
    chosen, *later = (of_capture[capture] for capture in sorted(of_capture))
    for newer in later:
        if _supersedes(newer, chosen):
            chosen = newer
    return chosen


def _is_outdated(old: Finding, accepted: Sequence[Finding], layout: Layout) -> bool:
    """Whether a later capture has been at its pose, and saw what the image shows only somewhere else."""
    for capture in {each.search.capture for each in accepted if each.search.capture > old.search.capture}:
        own = [each for each in accepted if each.search.capture == capture]
        if (
            not any(old.is_at(each.world_from_camera) for each in own)
            and not all(beats(old.estimate, each.estimate) for each in own)
            and layout.has_retaken(capture, old.world_from_camera)
        ):
            return True
    return False


def _supersedes(new: Finding, old: Finding) -> bool:
    """At one place. If the image favours neither, the old pose stays, unless the new one contradicts it."""
    if beats(old.estimate, new.estimate) or beats(new.estimate, old.estimate):
        return beats(new.estimate, old.estimate)
    return old.misfit_to(new) > _CHI_SQUARED_99

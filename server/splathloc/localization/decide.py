"""The one decision on a query's hypotheses. Nothing here renders or matches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from scipy.special import expit

from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.results import Reason
from splathloc.localization.score import WEIGHTS, Weights, belief, log_odds, probabilities
from splathloc.scenes.keypoint_counts import PLENTY

CONFIDENT = 0.75  # a pose is returned from this probability on
_SETTLES = 0.97  # a leader whose own evidence is weaker may yet be beaten by what a further step finds
_REMOTE = 0.1  # under this, nothing in the map looks like the image
_NEAR_LIMIT = 1.5  # times the limit of uncertainty


@dataclass(frozen=True)
class Decision:
    reason: Reason | None  # why there is no pose
    leader: Hypothesis | None = None
    confidence: float = 0.0  # that the leader's place is right
    final: bool = False  # whether searching on would not change it
    shares: Sequence[tuple[float, Hypothesis]] = ()  # if it is ambiguous: each explanation's probability


def decide(hypotheses: Sequence[Hypothesis], weights: Weights = WEIGHTS) -> Decision:
    """One that contradicts the caller's hints can neither win nor make another ambiguous."""
    decision = _among([each for each in hypotheses if not each.excluded], weights)
    excluded = [each.excluded for each in hypotheses if each.excluded and is_credible(each, weights)]
    return (
        replace(decision, reason=excluded[0])
        if excluded and decision.reason and not decision.final
        else decision
    )


def is_credible(hypothesis: Hypothesis, weights: Weights = WEIGHTS) -> bool:
    """Whether the image bears it out, rivals aside."""
    return bool(expit(belief(hypothesis, weights)) >= CONFIDENT)


def explanations(hypotheses: Sequence[Hypothesis], weights: Weights = WEIGHTS) -> list[Hypothesis]:
    """The best of each group that agrees, with the route and the track of the group's first."""

    def merit(each: Hypothesis) -> tuple[bool, float]:
        return is_credible(each, weights) and not _flaw(each, weights), log_odds(each.evidence, weights)

    groups: list[list[Hypothesis]] = []
    for each in sorted(hypotheses, key=merit, reverse=True):
        if group := next((group for group in groups if group[0].agrees_with(each)), None):
            group.append(each)
        else:
            groups.append([each])
    return [_of_group(sorted(group, key=hypotheses.index), group[0], weights) for group in groups]


def _of_group(group: Sequence[Hypothesis], usable: Hypothesis, weights: Weights) -> Hypothesis:
    """Of several solutions near the limit of uncertainty, the one that passes is no truer than the others."""
    near = [
        each for each in group if each.settled and not each.misrectified and max(each.sigmas) < _NEAR_LIMIT
    ]
    best = max([usable, *near], key=lambda each: log_odds(each.evidence, weights))
    sigmas = min(best.sigmas, usable.sigmas, key=max)
    return replace(best, sigmas=sigmas, route=group[0].route, tracked=group[0].tracked)


def _among(hypotheses: Sequence[Hypothesis], weights: Weights) -> Decision:
    if not hypotheses:
        return Decision(Reason.NO_SIMILAR_VIEW)
    places = explanations(hypotheses, weights)
    (confidence, leader), *rivals = sorted(
        zip(probabilities(places, weights).tolist(), places, strict=True), key=lambda pair: -pair[0]
    )
    if not is_credible(leader, weights):
        return Decision(_shortfall(leader, weights), leader, confidence)
    flaw, keypoints = _flaw(leader, weights), leader.evidence.keypoints
    sure = leader.tracked or expit(log_odds(leader.evidence, weights)) >= _SETTLES
    final = bool((sure and not flaw) or (keypoints and keypoints.inliers >= PLENTY))
    if leader.fault:
        return Decision(
            leader.fault, leader, confidence, final or leader.fault is not Reason.RENDER_DISAGREES
        )
    if confidence < CONFIDENT:
        rival = rivals[0][1]
        if not is_credible(rival, weights):
            return Decision(Reason.WEAK_MATCHES, leader, confidence)
        shares = () if rival.fault else [(confidence, leader), *rivals]
        return Decision(rival.fault or Reason.AMBIGUOUS, leader, confidence, final, shares)
    return Decision(flaw, leader, confidence, final)


def _flaw(hypothesis: Hypothesis, weights: Weights) -> Reason | None:
    """Why its pose is of no use, even in the right place. Keypoints hold one that patches do not settle."""
    if hypothesis.misrectified:
        return Reason.FOCAL_MISMATCH
    if not hypothesis.is_precise:
        return Reason.WEAK_MATCHES
    held = log_odds(hypothesis.evidence.of_one_kind(keypoints=True), weights) > 0
    return None if hypothesis.settled or held else Reason.UNSTABLE


def _shortfall(leader: Hypothesis, weights: Weights) -> Reason:
    if expit(log_odds(leader.evidence, weights)) < _REMOTE:
        return Reason.NO_SIMILAR_VIEW
    return Reason.WEAK_MATCHES if leader.evidence.keypoints else Reason.RENDER_DISAGREES

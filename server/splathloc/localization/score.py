"""How likely each explanation of an image is. `python -m benchmarks score` fits the weights.

An explanation's own evidence says whether the image shows that place or one like it. That saturates, so a
place that is mapped more densely gains nothing on its twin. Explanations then share that probability by
where they differ.
"""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.special import expit, log_expit, softmax

from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.refine.evidence import Evidence

Weights = Mapping[str, float]
FILE = Path(__file__).with_name("score.json")
WEIGHTS: Weights = json.loads(FILE.read_text())["weights"]

# Priors, as log-odds. No log of test photos can say how often a request is at fault, or a track is right.
_FAULT, _TRACK = -3.0, 5.0
_STILL_MAPPED = 2.5  # a camera that was in the map a moment ago is likelier to be there than a lone photo is
# Standard deviations of a sign test. Two maps of one place differ in a few tiles, by their own flaws.
_FLAWS, SIGNIFICANT = 2.0, 2.5
_PER_OCTAVE = 1.0  # that a map of coarser photos gains, since its pixels forgive more


def features(evidence: Evidence) -> dict[str, float]:
    """Of an explanation by itself."""
    patches, keypoints = evidence.patches, evidence.keypoints
    inliers = keypoints.inliers if keypoints else 0
    return {
        "bias": 1.0,
        "patches": patches.agreement * math.sqrt(patches.spread),
        "landmarks": math.log1p(evidence.recognised / 20),
        # Lowe's ratio test. Where keypoints fit several places a little, the true one may not be mapped.
        "runner_up": min(1.0, evidence.runner_up / inliers) if inliers else 0.0,
        # Matches that agree by chance, or on one repeated thing, hold a pose loosely.
        "uncertainty": math.log1p(evidence.looseness),
    }


def comparison(own: Hypothesis, explanations: Sequence[Hypothesis]) -> tuple[dict[str, float], float]:
    """The features of an explanation beside its rivals, and its prior."""
    rivals = [each for each in explanations if each is not own]
    leads = [
        tile_lead(each.evidence, own.evidence) - _PER_OCTAVE * max(0.0, math.log2(own.focal / each.focal))
        for each in rivals
    ]
    mirrored = [_inlier_lead(each.evidence, own.evidence) for each in rivals if each.fault != own.fault]
    values = {
        # Tiles count as far as the rival's render is right.
        "tiles_lost": max(
            [
                0.0,
                *(
                    (z - _FLAWS) * each.evidence.patches.agreement
                    for z, each in zip(leads, rivals, strict=True)
                ),
            ]
        ),
        # A symmetric building differs from its mirror image only in details, which tiles are too coarse for.
        "inliers_lost": max([0.0, *mirrored]),
    }
    # A track only settles a tie: it may have begun in the twin, or been carried there.
    tracked = own.tracked and belief(own) > 0 and max(leads, default=0.0) < SIGNIFICANT
    ruled_out = own.ruled_out and any(log_odds(each.evidence) > 0 and not each.ruled_out for each in rivals)
    return values, _FAULT * bool(own.fault) + _TRACK * (tracked - ruled_out)


def log_odds(evidence: Evidence, weights: Weights = WEIGHTS) -> float:
    """That the image shows this place or one like it, against that it shows none that is mapped."""
    return _weighted(features(evidence), weights)


def belief(hypothesis: Hypothesis, weights: Weights = WEIGHTS) -> float:
    """The same, with what a track says."""
    return log_odds(hypothesis.evidence, weights) + _STILL_MAPPED * hypothesis.tracked


def probabilities(explanations: Sequence[Hypothesis], weights: Weights = WEIGHTS) -> np.ndarray:
    """Of distinct ones. What is left to 1 is that of a place that is not mapped."""
    odds = np.array([belief(each, weights) for each in explanations])
    compared = (comparison(each, explanations) for each in explanations)
    return combined(odds, np.array([_weighted(values, weights) + prior for values, prior in compared]))


def combined(odds: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Over the last axis."""
    return expit(odds) * softmax(log_expit(odds) + leads, -1)


def tile_lead(own: Evidence, rival: Evidence) -> float:
    """In standard deviations of a sign test, over the tiles that one confirms and the other contradicts.

    A tile that either map has nothing in counts for neither. A rival without keypoints may have as many,
    and one that lacks them where its patches fit has only no landmarks there.
    """
    won = lost = 0
    for index in own.patches.tiles.keys() & rival.patches.tiles.keys():
        patches = own.patches.tiles[index], rival.patches.tiles[index]
        leads = patches[0] - patches[1]
        ours, theirs = (each.keypoints.tiles.get(index) if each.keypoints else None for each in (own, rival))
        if ours is not None and theirs is not None:
            contradicted = np.isfinite(leads) & (np.where(ours > theirs, patches[1], patches[0]) < 0.5)
            leads = np.r_[leads, (ours - theirs)[contradicted]]
        won, lost = won + int(np.sum(leads > 0.5)), lost + int(np.sum(leads < -0.5))
    return (won - lost) / math.sqrt(won + lost + 1)


def _inlier_lead(own: Evidence, rival: Evidence) -> float:
    """From -1 to 1. It counts as far as both renders are right, since a poor one loses inliers by itself."""
    ours, theirs = own.patches.inliers, rival.patches.inliers
    if own.keypoints and rival.keypoints:
        ours, theirs = ours + own.keypoints.inliers, theirs + rival.keypoints.inliers
    sigmas = (ours - theirs) / math.sqrt(ours + theirs + 1)
    return math.tanh(sigmas / 2) * min(own.patches.agreement, rival.patches.agreement)


def _weighted(values: Mapping[str, float], weights: Weights) -> float:
    return sum(weights[name] * value for name, value in values.items())

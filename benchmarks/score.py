"""Fits the score's weights to the evidence log, and judges each place by weights fitted without it."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import minimize

from benchmarks import charts
from benchmarks.bench import Bench, print_table
from benchmarks.evidence_log import Entry, evidence_log
from benchmarks.scenes import place_of, tolerance_of
from splathloc.localization.decide import Decision, decide, explanations
from splathloc.localization.results import Reason
from splathloc.localization.score import WEIGHTS, Weights, combined, comparison, features

_RIDGE = 0.05  # steadies the weights of like features. Three times as much predicts left-out places worse
_MISLABELLED = 1e-3  # the share of references that are taken to be wrong themselves
_BINS = 0, 0.1, 0.3, 0.5, 0.75, 0.9, 0.99, 1


class Likelihood:
    """Of N entries with up to M explanations each, of which one or none is right."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        places = [
            explanations([h for h in each.hypotheses if h.fault is not Reason.FOCAL_MISMATCH])
            for each in entries
        ]
        shape = len(entries), max(map(len, places))
        self._own, self._compared = np.zeros((2, *shape, len(WEIGHTS)))
        self._prior, self._right = np.full(shape, -1e9), np.zeros(shape, bool)
        self._used = np.array(list(map(bool, places)))
        for row, (entry, own) in enumerate(zip(entries, places, strict=True)):
            for column, each in enumerate(own):
                values, self._prior[row, column] = comparison(each, own)
                self._compared[row, column] = [values.get(name, 0) for name in WEIGHTS]
                self._own[row, column] = [features(each.evidence).get(name, 0) for name in WEIGHTS]
                self._right[row, column] = entry.is_right(each)

    def fit(self, chosen: np.ndarray) -> Weights:
        """By maximum likelihood, to the (N,) chosen entries."""
        own, compared, prior, right = (
            each[chosen & self._used] for each in (self._own, self._compared, self._prior, self._right)
        )

        def cost(weights: np.ndarray) -> float:
            shares = combined(own @ weights, compared @ weights + prior)
            truths = np.where(right.any(1), (shares * right).sum(1), 1 - shares.sum(1))
            return _RIDGE * weights @ weights - np.log(truths + _MISLABELLED).sum()

        return dict(zip(WEIGHTS, minimize(cost, list(WEIGHTS.values())).x.round(2).tolist(), strict=True))


def score(bench: Bench) -> None:
    """Fits the score to logged evidence, and replays the log with whole places left out."""
    entries = evidence_log(bench)
    likelihood, places = Likelihood(entries), np.array([place_of(each.scene) for each in entries])
    without = {place: likelihood.fit(places != place) for place in sorted(set(places))}
    weights = likelihood.fit(np.ones(len(entries), bool))
    record = {"command": "python -m benchmarks score", "queries": len(entries), "weights": weights}
    (bench.scratch / "score.json").write_text(json.dumps(record, indent=2) + "\n")
    rows = (
        [name, value, *(pick(each[name] for each in without.values()) for pick in (min, max))]
        for name, value in weights.items()
    )
    print_table(
        f"Weights, in {bench.scratch / 'score.json'}",
        ["Feature", "All places", "Least without one", "Most"],
        rows,
    )

    judged = [(each, decide(each.hypotheses, without[place_of(each.scene)])) for each in entries]
    header = ["Photos", "Queries", "Within", "Beyond, in the right place", "In a wrong place", "No pose"]
    print_table("Each place by weights that were fitted without it", header, _verdicts(judged))
    bins = list(_reliability(judged))
    _, counts, confidence, right = zip(*bins, strict=True)
    charts.reliability(confidence, right, counts, bench.scratch / "reliability.svg")
    header = ["Confidence", "Leaders", "Mean confidence", "In the right place"]
    print_table(
        "Reliability", header, ([label, count, f"{x:.1%}", f"{y:.1%}"] for label, count, x, y in bins)
    )
    earned = Counter(
        _origin(each, decision)
        for each, decision in judged
        if not decision.reason and each.is_right(decision.leader)
    )
    tried = Counter(name for each in entries for name in dict(each.origins))
    print_table(
        "What each step earns",
        ["Step", "Queries that it proposed for", "Poses that it first gave"],
        ([name, count, earned[name]] for name, count in tried.most_common()),
    )


def _verdicts(judged: Sequence[tuple[Entry, Decision]]) -> Iterator[list[object]]:
    counts: dict[str, np.ndarray] = {}
    for entry, decision in judged:
        label = entry.scene if entry.kind == "plain" else f"all, {entry.kind}"
        if decision.reason:
            column = 3
        elif entry.is_right(decision.leader):
            column = int(np.greater(entry.error(decision.leader), tolerance_of(entry.scene)).any())
        else:
            column = 2
        counts.setdefault(label, np.zeros(4, int))[column] += 1
    return ([label, own.sum(), *own] for label, own in sorted(counts.items()))


def _reliability(judged: Sequence[tuple[Entry, Decision]]) -> Iterator[tuple[str, int, float, float]]:
    """Of every query's likeliest pose, whether or not it is returned."""
    led = [
        (each.confidence, entry.is_right(each.leader))
        for entry, each in judged
        if each.leader and not each.leader.fault
    ]
    confidence, right = np.transpose(led)
    bins = np.digitize(confidence, _BINS[1:-1])
    for index in np.unique(bins):
        own = bins == index
        yield f"{_BINS[index]} to {_BINS[index + 1]}", own.sum(), confidence[own].mean(), right[own].mean()


def _origin(entry: Entry, decision: Decision) -> str:
    """The step after which the place would first have been returned."""
    decisions = ((name, decide(entry.hypotheses[:count])) for name, count in entry.origins)
    return next(
        (name for name, each in decisions if not each.reason and each.leader.agrees_with(decision.leader)), ""
    )

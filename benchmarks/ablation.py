"""The paper's ablation, and our own choices of coarse features and fine stage."""

from benchmarks.bench import PLAIN, Bench, median_error, percent, print_table
from benchmarks.hard_queries import HARD

_EVERY = 3  # query, since the paper's setups take seconds over a hard one
# As the paper has them: LightGlue verifies every candidate, and every round matches afresh.
_PAPER = {"verifier": "lightglue", "guided": False, "strong_inliers": 150, "rounds": 3, "virtual_views": 40}
_RENDERING = {"landmarks": False, "guided": False}
_SETUPS: dict[str, dict[str, object]] = {
    "I: LightGlue only": _PAPER | {"matching": "lightglue", "virtual_views": 0},
    "II: I + virtual views": _PAPER | {"matching": "lightglue"},
    "III: I + hybrid matching": _PAPER | {"matching": "hybrid", "virtual_views": 0},
    "IV: both": _PAPER | {"matching": "hybrid"},
    "Default": {},
    "Coarse matches every round, rendered features": _RENDERING | {"coarse_features": "rendered"},
    "Coarse matches every round, image features": _RENDERING | {"coarse_features": "image"},
    "XFeat's refiner as the fine stage": {"fine": "xfeat"},
}


def ablation(bench: Bench) -> None:
    """Each part of the method, on and off."""
    plain, *kinds = (bench.queries(bench.main, kind)[::_EVERY] for kind in (PLAIN, *HARD))

    def row(label: str) -> list[object]:
        pipeline = bench.pipeline(bench.main, **_SETUPS[label])
        easy, *_ = summaries = [bench.score(pipeline, photos) for photos in (plain, *kinds)]
        recalls = [percent(summary.recall[1].share) for summary in summaries]
        wrong = sum(summary.wrong_poses for summary in summaries)
        return [label, median_error(easy), f"{easy.latency.median_ms:.0f}", *recalls, wrong]

    title = f"Ablation on {bench.main}: shares within 5 cm and 5 deg, of {len(plain)} queries a kind"
    header = ["Setup", "Plain, median cm / deg", "Plain, ms", PLAIN, *HARD, "Wrong"]
    print_table(title, header, map(row, _SETUPS))

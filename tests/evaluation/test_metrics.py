import numpy as np
import pytest

from splathloc.evaluation.metrics import summarise
from splathloc.evaluation.wording import headlines
from tests.evaluation.outcomes import displaced, missed, off_by


def test_a_query_with_no_pose_counts_as_a_miss():
    summary = summarise([off_by(0.01, 0.1), off_by(0.03, 0.3), missed()], "m", 2)
    assert (summary.median_translation, summary.median_rotation_deg) == pytest.approx((0.03, 0.3))
    assert [recall.share for recall in summary.recall] == pytest.approx([1 / 3, 2 / 3, 2 / 3])
    assert (summary.not_localized, summary.wrong_poses, summary.reasons) == (1, 0, {"no_similar_view": 1})


def test_mostly_missed_queries_have_no_median_and_still_give_json():
    summary = summarise([off_by(0.01, 0.1), missed(), missed()], "m", 2)
    assert summary.as_dict()["median_translation"] is None
    assert headlines(summary)["Median error"] == "no pose"


def test_recall_needs_both_position_and_rotation():
    summary = summarise([off_by(0.001, 3), off_by(0.03, 0.1), off_by(0.019, 1.9)], "m", 2)
    assert summary.recall[0].share == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("distance", "degrees", "depth", "wrong"),
    [(0.19, 9, 2, 0), (0.21, 0, 2, 1), (0, 11, 2, 1), (0.21, 0, 200, 0), (0, 180, 2, 1)],
)
def test_a_pose_is_wrong_beyond_ten_degrees_or_a_tenth_of_the_depth(distance, degrees, depth, wrong):
    assert summarise([off_by(distance, degrees)], "m", depth).wrong_poses == wrong


@pytest.mark.parametrize(
    ("unit", "distance", "shown", "threshold"),
    [
        ("m", 0.012, "1.2 cm", "2 cm"),
        ("mm", 12, "1.2 cm", "2 cm"),
        (None, 0.012, "0.012 units", "0.02 units"),
    ],
)
def test_lengths_follow_the_unit_that_the_map_records(unit, distance, shown, threshold):
    lines = headlines(summarise([off_by(distance, 0.5)], unit, 1000))
    assert lines["Median error"] == f"{shown}, 0.5 deg"
    assert lines[f"Within {threshold}, 2 deg"] == "100.0%"


@pytest.mark.parametrize(("claimed", "low", "high"), [(1, 0.93, 0.97), (0.25, 0.1, 0.3)])
def test_only_a_true_covariance_covers_95_percent(claimed, low, high):
    random = np.random.default_rng(0)
    root = 0.001 * random.normal(size=(6, 6))  # correlated, so that axes and signs matter
    steps = random.normal(size=(1000, 6)) @ root.T
    outcomes = [displaced(step, covariance=claimed * root @ root.T) for step in steps]
    assert low < summarise([*outcomes, *[missed()] * 100], "m", 2).covariance_coverage < high


def test_a_stage_is_timed_over_the_queries_that_ran_it():
    usual = off_by(0, 0, stage_seconds={"encode": 0.01})
    rare = off_by(0, 0, stage_seconds={"encode": 0.01, "virtual_views": 0.4})
    stages = summarise([usual, usual, rare], "m", 2).stages
    assert (stages["encode"].queries, stages["encode"].median_ms) == (3, 10)
    assert (stages["virtual_views"].queries, stages["virtual_views"].median_ms) == (1, 400)

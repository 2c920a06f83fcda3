"""Which of two maps a query is given to, for outcomes that are made up."""

from types import SimpleNamespace

import pytest

from splathloc.localization import scene_search
from splathloc.localization.results import Reason


def finding(name, agreement, inliers, place=None, misfit=0.0):
    patches = SimpleNamespace(agreement=agreement)
    estimate = SimpleNamespace(
        evidence=SimpleNamespace(patches=patches), candidate=SimpleNamespace(inliers=inliers, near=False)
    )
    found = SimpleNamespace(estimate=estimate, answer=name, world_from_camera=place or name)
    found.is_at = found.world_from_camera.__eq__
    found.misfit_to = lambda other: 0.0 if other is found else misfit
    return found


@pytest.mark.parametrize(
    ("first", "second", "impression", "winner"),
    [
        (finding("first", 0.9, 240), finding("second", 0.5, 160), 90, "first"),
        (finding("first", 0.5, 400), finding("second", 0.4, 160), 90, "first"),
        (finding("first", 0.5, 240), finding("second", 0.4, 160), 90, None),
        (finding("first", 0.5, 240), Reason.RENDER_DISAGREES, 90, None),
        (finding("first", 0.5, 240), Reason.RENDER_DISAGREES, 45, "first"),
        (finding("first", 0.5, 240), Reason.NO_SIMILAR_VIEW, 90, "first"),
        (finding("first", 0.9, 240), Reason.RENDER_DISAGREES, 90, "first"),
        (finding("first", 0.5, 240, "here", 5), finding("second", 0.4, 160, "here"), 90, "first"),
        (finding("first", 0.5, 240, "here", 500), finding("second", 0.4, 160, "here"), 90, None),
    ],
    ids=[
        "beyond doubt",
        "far ahead",
        "slightly ahead",
        "unsettled rival",
        "faint rival",
        "no rival",
        "sure",
        "one frame",
        "like coordinates by chance",
    ],
)
def test_a_pose_in_doubt_must_clearly_lead_every_map_that_knows_the_image(
    monkeypatch, first, second, impression, winner
):
    searches = {
        "first": SimpleNamespace(first_impression=100, run=lambda: first),
        "second": SimpleNamespace(first_impression=impression, run=lambda: second),
    }
    monkeypatch.setattr(scene_search, "search_in", lambda search, *_: search)
    monkeypatch.setattr(scene_search, "support", lambda estimate: estimate.evidence.patches.agreement)
    monkeypatch.setattr(scene_search, "beats", lambda *_: True)
    name, result = scene_search.localize_anywhere(searches, None)
    assert name == winner
    assert winner or result.reason is Reason.AMBIGUOUS

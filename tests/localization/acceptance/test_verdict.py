from dataclasses import replace
from types import SimpleNamespace

import pytest

from splathloc import Reason
from splathloc.geometry.solver import Consensus
from splathloc.localization.acceptance.contest import Contest
from splathloc.localization.acceptance.rivals import (
    doubts_focal,
    doubts_handedness,
    doubts_place,
    doubts_render,
)
from splathloc.localization.acceptance.verdict import Verdict, choose_place, judge, most_telling
from splathloc.localization.query.request import Tracking
from splathloc.localization.results import Route
from splathloc.scenes.manifest import PoseMisfit
from tests.localization.acceptance.estimates import estimate, keypoints, sigmas, tiles

ACCEPTED = Verdict(None, final=True)


def test_a_close_fit_needs_no_rival():
    assert not doubts_place(estimate(), None)
    assert not doubts_focal(estimate())
    assert not doubts_handedness(estimate(), lambda: 30)
    assert judge(estimate()) == ACCEPTED


@pytest.mark.parametrize("changes", [{"agreement": 0.7}, {"zoom": 0.01}])
def test_a_given_focal_length_is_doubted(changes):
    assert doubts_focal(estimate(**changes))
    assert not doubts_focal(estimate(**changes, free_focal=True))


def test_a_map_with_exact_poses_excuses_less_zoom_and_keypoints_are_always_asked():
    slight, exact = estimate(zoom=0.004), PoseMisfit(orbit=2e-4, forward=2e-4, aim=1e-4, roll=2e-4)
    assert not doubts_focal(slight)
    assert doubts_focal(slight, exact)
    assert doubts_focal(estimate(keypoints=keypoints()))


@pytest.mark.parametrize("mirror_inliers", [None, 30])
def test_a_loose_fit_is_tried_mirrored_unless_it_is_tracked(mirror_inliers):
    assert doubts_handedness(estimate(agreement=0.8), lambda: mirror_inliers)
    assert not doubts_handedness(estimate(agreement=0.8, near=True), lambda: mirror_inliers)


def test_the_maps_own_symmetry_decides_whether_the_mirror_image_is_tried():
    assert doubts_handedness(estimate(), lambda: 600)
    revisit = estimate(agreement=0.4, keypoints=keypoints(200))
    assert not doubts_handedness(revisit, lambda: 30)
    assert doubts_handedness(revisit, lambda: 100)
    assert doubts_handedness(revisit, lambda: None)
    assert doubts_handedness(revisit, lambda: 30, upright=False)
    assert doubts_handedness(estimate(), lambda: 600, upright=False)


@pytest.mark.parametrize(
    ("rival", "verdict"),
    [
        ({"focal": 550, "agreement": 0.9}, Verdict(Reason.FOCAL_MISMATCH, final=True)),
        ({"focal": 550, "agreement": 0.6}, Verdict(Reason.FOCAL_MISMATCH, final=False)),
        ({"focal": 550, "agreement": 0.5, "inliers": 1100}, Verdict(Reason.FOCAL_MISMATCH, final=False)),
        ({"focal": 550, "agreement": 0.5}, ACCEPTED),
        ({"focal": 510, "agreement": 0.9}, ACCEPTED),
        ({"focal": 550, "agreement": 0.9, "zoom_sigma": 0.2}, ACCEPTED),
    ],
    ids=["far better", "better", "more inliers", "no better", "nearly the same", "undetermined"],
)
def test_another_focal_length_wins_only_if_it_differs_and_fits_better(rival, verdict):
    assert judge(estimate(agreement=0.5), zoomed=estimate(**rival)) == verdict


@pytest.mark.parametrize(("agreement", "final"), [(0.2, False), (0.5, True)])
def test_a_few_keypoints_at_another_focal_length_do_not_end_the_search(agreement, final):
    own = estimate(agreement=0.02, keypoints=keypoints(39, 0.13))
    rival = estimate(focal=600, agreement=0.02, keypoints=keypoints(50, agreement))
    assert judge(own, zoomed=rival) == Verdict(Reason.FOCAL_MISMATCH, final)


@pytest.mark.parametrize(
    ("rival", "reason"),
    [
        ({"keypoints": keypoints(240), "agreement": 0.1}, Reason.FOCAL_MISMATCH),
        ({"keypoints": keypoints(210), "agreement": 0.6}, Reason.FOCAL_MISMATCH),
        ({"keypoints": keypoints(200), "agreement": 0.6}, None),
    ],
    ids=["more keypoints", "both kinds a little better", "patches alone"],
)
def test_keypoints_have_a_say_on_the_focal_length(rival, reason):
    own = estimate(agreement=0.5, keypoints=keypoints(200))
    assert judge(own, zoomed=estimate(focal=550, **rival)).objection is reason


@pytest.mark.parametrize(("sigma", "reason"), [(0.01, Reason.FOCAL_MISMATCH), (0.04, None)])
def test_a_zoom_far_beyond_its_uncertainty_need_fit_only_a_little_better(sigma, reason):
    own = estimate(agreement=0.6, inliers=500, keypoints=keypoints(800))
    rival = estimate(focal=550, agreement=0.6, inliers=540, keypoints=keypoints(805), zoom_sigma=sigma)
    assert judge(own, zoomed=rival).objection is reason


def test_the_mirror_image_wins_only_if_it_is_credible_and_has_more_inliers():
    own = estimate(inliers=500)
    assert judge(own, mirrored=[estimate(inliers=600)]) == Verdict(Reason.RENDER_DISAGREES, final=True)
    assert judge(own, mirrored=[estimate(inliers=400)]) == ACCEPTED
    assert judge(own, mirrored=[estimate(inliers=600, settled=False)]) == ACCEPTED
    assert judge(own, mirrored=[estimate(inliers=600, settled=False, agreement=0.99)]) != ACCEPTED


def test_patches_that_confirm_no_pose_do_not_outvote_the_mirror_images_keypoints():
    own = estimate(agreement=0.15, inliers=170, keypoints=keypoints(165))
    assert judge(own) == ACCEPTED
    assert judge(own, mirrored=[estimate(agreement=0.15, inliers=110, keypoints=keypoints(205))]) != ACCEPTED
    assert judge(own, mirrored=[estimate(agreement=0.15, inliers=250, keypoints=keypoints(120))]) == ACCEPTED


def test_a_loose_fit_is_compared_with_other_places_and_a_track_when_it_is_due():
    assert doubts_place(estimate(agreement=0.6, near=True), None)
    assert not doubts_place(estimate(agreement=0.6, near=True), Tracking.FOLLOW)
    assert doubts_place(estimate(near=True), Tracking.RECHECK)


def test_a_middling_fit_is_solved_again_with_keypoints_unless_it_is_tracked():
    assert doubts_render(estimate(agreement=0.75, near=True), None)
    assert not doubts_render(estimate(agreement=0.85), None)
    assert doubts_render(estimate(agreement=0.85), None, smeared_map=True)
    assert not doubts_render(estimate(agreement=0.75, near=True), Tracking.FOLLOW)
    assert not doubts_render(estimate(agreement=0.75, keypoints=keypoints()), None)


def test_the_place_that_confirms_clearly_more_of_the_image_wins():
    first, second = estimate(agreement=0.6, tiles=tiles(60)), estimate(x=1, agreement=0.8, tiles=tiles(80))
    assert choose_place([first, second], tracked=False) is second


@pytest.mark.parametrize("rival", [tiles(71), tiles(55, first=55)], ids=["nearly as much", "other parts"])
def test_two_places_that_are_close_are_ambiguous(rival):
    best = estimate(agreement=0.8, tiles=tiles(75))
    assert choose_place([best, estimate(x=1, agreement=0.7, tiles=rival)], tracked=False) is None


def test_a_close_fit_does_not_lose_to_a_worse_place_for_having_needed_no_keypoints():
    close, worse = (
        estimate(),
        estimate(x=1, agreement=0.7, tiles=tiles(70), keypoints=keypoints(tiles=tiles(70))),
    )
    assert choose_place([worse, close], tracked=False) is close


def test_keypoints_do_not_beat_a_place_that_was_solved_without_them():
    matched = estimate(agreement=0.7, tiles=tiles(70), keypoints=keypoints(tiles=tiles(70)))
    assert choose_place([matched, estimate(x=1, agreement=0.7, tiles=tiles(70))], tracked=False) is None
    assert choose_place([matched, estimate(x=1, agreement=0.4, tiles=tiles(40))], tracked=False) is matched


def test_only_a_credible_pose_elsewhere_is_a_rival():
    best = estimate()
    assert choose_place([best, estimate(x=0.05, agreement=0.9)], tracked=False) is best
    assert choose_place([best, estimate(x=1, agreement=0.9, settled=False)], tracked=False) is best


def test_a_track_settles_a_tie_and_a_bare_prior_does_not():
    tied = [estimate(), followed := estimate(x=1, agreement=0.9, route=Route.PRIOR)]
    assert choose_place(tied, tracked=True) is followed
    assert choose_place(tied, tracked=False) is None


def test_a_track_loses_to_a_clearly_better_place():
    places = [best := estimate(), estimate(x=1, agreement=0.6, tiles=tiles(60), route=Route.PRIOR)]
    assert choose_place(places, tracked=True) is best


def test_the_reason_is_that_of_the_pose_that_came_nearest():
    assert most_telling([Reason.NO_SIMILAR_VIEW, Reason.UNSTABLE, Reason.WEAK_MATCHES]) is Reason.UNSTABLE
    assert most_telling([]) is Reason.NO_SIMILAR_VIEW


def matched(inliers, agreement, x=0.0, patches=0.1, compared_with=()):
    own = estimate(agreement=patches, keypoints=keypoints(inliers, agreement), x=x)
    consensus = Consensus(own.camera, inliers, None)
    others = tuple(other.candidate for other in compared_with)
    return replace(own, candidate=replace(own.candidate, consensus=consensus, compared_with=others))


def contest_without_hints():
    return Contest(SimpleNamespace(region=None, request=SimpleNamespace(gravity=None)), None)


@pytest.mark.parametrize(
    ("winner", "other", "stands_out"),
    [
        ({"inliers": 60, "agreement": 0.2}, {"inliers": 30, "x": 1.0}, False),
        ({"inliers": 100, "agreement": 0.2}, {"inliers": 30, "x": 1.0}, True),
        ({"inliers": 40, "agreement": 0.2}, {"inliers": 15, "x": 1.0}, True),
        ({"inliers": 60, "agreement": 0.2}, {"inliers": 30, "x": 0.05}, True),
        ({"inliers": 60, "agreement": 0.2}, {"inliers": 30, "x": 0.15}, False),
        ({"inliers": 60, "agreement": 0.5}, {"inliers": 30, "x": 1.0}, True),
        ({"inliers": 60, "agreement": 0.2, "patches": 0.6}, {"inliers": 30, "x": 1.0}, True),
    ],
    ids=[
        "a repeat",
        "three times as many",
        "chance",
        "the same place",
        "the next repeat",
        "most of the image",
        "patches too",
    ],
)
def test_few_keypoints_must_stand_out_from_every_other_place(winner, other, stands_out):
    contest, best = (
        contest_without_hints(),
        matched(**winner, compared_with=[matched(agreement=0.1, **other)]),
    )
    contest.enter([best])
    assert contest.stands_out(best) == stands_out


@pytest.mark.parametrize(
    ("changes", "reason", "counts"),
    [
        ({}, Reason.WEAK_MATCHES, True),
        ({"x": 1.0}, Reason.WEAK_MATCHES, False),
        ({"agreement": 0.1}, Reason.WEAK_MATCHES, False),
        ({}, Reason.FOCAL_MISMATCH, False),
    ],
    ids=["too uncertain", "elsewhere", "unconfirmed", "the wrong focal length"],
)
def test_a_solution_that_was_only_too_uncertain_joins_a_later_one(changes, reason, counts):
    contest, earlier = contest_without_hints(), estimate(covariance=sigmas(0.03, 0.1), **changes)
    contest.enter([earlier])
    contest.dismiss(Verdict(reason, final=False))
    assert contest.earlier_solutions(estimate(x=0.02)) == [earlier] * counts


@pytest.mark.parametrize(
    ("later", "reason", "stays"),
    [
        ({"x": 0.2}, Reason.FOCAL_MISMATCH, True),
        ({"x": 1.0}, Reason.FOCAL_MISMATCH, False),
        ({"patches": 0.6}, Reason.FOCAL_MISMATCH, False),
        ({}, Reason.WEAK_MATCHES, False),
    ],
    ids=["within the zoom's reach", "elsewhere", "patches too", "dismissed for another reason"],
)
def test_keypoints_alone_do_not_clear_a_place_of_a_wrong_focal_length(later, reason, stays):
    contest = contest_without_hints()
    contest.enter([estimate(agreement=0.5)])
    contest.dismiss(Verdict(reason, final=False), estimate(focal=600, x=-0.2, agreement=0.6))
    assert contest.stays_miscalibrated(matched(200, 0.6, **later)) == stays


def test_a_place_that_an_earlier_step_dismissed_still_counts_against_few_keypoints():
    contest, earlier = contest_without_hints(), matched(30, 0.1, x=1.0)
    contest.enter([matched(30, 0.1, x=1.0, compared_with=[earlier])])
    contest.dismiss(Verdict(Reason.RENDER_DISAGREES, final=False))
    contest.enter([best := matched(60, 0.2)])
    assert not contest.stands_out(best)

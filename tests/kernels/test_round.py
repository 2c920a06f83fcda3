from dataclasses import replace

import cv2
import numpy as np
import pytest

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose, separation
from splathloc.geometry.solver import LinearSystem, PosedCamera, Warp
from splathloc.kernels.evidence import WeighedView
from splathloc.kernels.matches import Tolerances, UncertainMatches, near_correspondences
from splathloc.kernels.patches import ALIKE, Alignment, QueryLevel, RenderedLevel, align_level
from splathloc.kernels.pyramid import Pyramid
from splathloc.kernels.round import Anchors, LevelPlan, RoundPlan, align_and_weigh
from splathloc.localization.refine.patch_alignment import shrunk
from tests.kernels import plain_evidence as plain

pytestmark = pytest.mark.kernels
TRUTH = PosedCamera(Pose.identity(), Pinhole(402, 322, 300, 300, 201, 161))
START = TRUTH.moved(np.array([0.004, 0, 0.01, 0.003, -0.01, 0.002]))


def plan_of(finest, *, anchored=False, held=False):
    """The render is from the true pose, and the query shows something else in one corner."""
    random = np.random.default_rng(0)
    grey = cv2.GaussianBlur(random.normal(size=(322, 402)).astype(np.float32), (0, 0), 3)
    query = grey + random.normal(0, 0.01, grey.shape).astype(np.float32)
    query[:120, :120] = grey[-120:, -120:]
    small = cv2.resize(grey, None, fx=0.5**finest, fy=0.5**finest, interpolation=cv2.INTER_AREA)
    depth = np.float32(np.linspace(0.6, 2, small.shape[1]) + np.zeros(small.shape))
    drawn = PosedCamera(TRUTH.camera_from_map, shrunk(TRUTH.pinhole, finest))
    render = RenderedLevel(small, 1, drawn, depth, np.ones_like(depth), 0.6)
    levels = [LevelPlan(level, Pyramid(query)[level], 7, (5.0, 1.2)) for level in range(finest, 3)]

    detected, keypoints = random.uniform(0, 320, (80, 2)), np.arange(120) % 80
    points = random.normal(TRUTH.pinhole.lift(detected[keypoints], random.uniform(1, 2, 120)), 0.02)
    uncertain = keypoints, detected[keypoints], points, 0.02 * points, np.ones(120, bool)
    anchors = Anchors(UncertainMatches(*uncertain, Tolerances(1.5, 4, 5, 8)), detected, 3.0)
    covered, to_photo = np.indices(grey.shape)[0] < 290, np.diag([1 / 402, 1 / 322, 0])[:2]
    return RoundPlan(
        render, levels, covered, to_photo, anchors if anchored else None, to_photo[1] - (0, 0, 0.5), held
    )


def plain_alignment(plan, at, isa):
    """The twin: each step in turn, with NumPy's solver."""
    greys, levels, anchors = Pyramid(plan.render.grey), [], plan.anchors
    keypoints = anchors and near_correspondences(anchors.matches, at, isa).scaled(anchors.weight)
    for above, (level, grey, stride, scales) in reversed(list(enumerate(plan.levels))):
        render = replace(plan.render, grey=greys[above], size=1 << above)
        query = QueryLevel(grey, 1 << level, at, plan.covered)
        levels.insert(0, Alignment(level, *align_level(render, query, stride, keypoints and ALIKE, isa)))
        found = levels[0].usable + keypoints if keypoints else levels[0].usable
        before, at = at, at.moved(LinearSystem(found, at).solve(scales))
    return at, before, levels


@pytest.mark.parametrize("finest", [0, 1])
@pytest.mark.parametrize("option", [{}, {"anchored": True}])
def test_a_round_equals_its_plain_twin(isa, finest, option):
    plan = plan_of(finest, **option)
    done, (*cameras, levels) = align_and_weigh(plan, START, isa), plain_alignment(plan, START, isa)
    for own, expected in zip((done.camera, done.before_finest), cameras, strict=True):
        np.testing.assert_allclose(own.camera_from_map.matrix, expected.camera_from_map.matrix, atol=1e-5)
    for own, expected in zip(done.levels, levels, strict=True):
        assert own.level == expected.level
        np.testing.assert_allclose(own.usable.pixels, expected.usable.pixels, atol=0.05)
        np.testing.assert_allclose(own.found.weights, expected.found.weights)
    assert separation(done.camera.camera_from_map, TRUTH.camera_from_map)[0] < 0.003

    at, anchors = done.camera, plan.anchors
    plain.assert_same(done.patches, plain.patch_support(done.levels, at, plan.to_photo))
    view = WeighedView(
        done.levels[0].usable, anchors and near_correspondences(anchors.matches, at), at, Warp(plan.readout)
    )
    plain.assert_same(done.certainty, plain.pose_certainty([view], 1.2), 1e-5)
    assert done.anchored == bool(anchors) == bool(done.keypoints)
    if anchors:
        plain.assert_same(done.keypoints, plain.keypoint_support(*anchors[:2], at, plan.to_photo))


def test_a_held_pose_is_weighed_where_it_stands(isa):
    free, held = (align_and_weigh(plan_of(0, held=each), START, isa) for each in (False, True))
    assert held.camera is START
    assert held.patches.inlier_ratio < 0.2 < 0.8 < free.patches.inlier_ratio


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_degenerate_render_leaves_the_pose_unsupported(isa, value):
    plan = plan_of(0)
    plan.render.grey[:] = value
    done = align_and_weigh(plan, START, isa)
    assert done.patches.inliers == 0
    np.testing.assert_array_equal(done.camera.camera_from_map.matrix, START.camera_from_map.matrix)


def test_a_render_too_small_for_its_levels_is_refused(isa):
    plan = plan_of(0)
    with pytest.raises(ValueError, match="a level"):
        align_and_weigh(plan._replace(render=replace(plan.render, grey=plan.render.grey[:3])), START, isa)

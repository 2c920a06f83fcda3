from dataclasses import replace

import numpy as np
import pytest

from splathloc.geometry.pose import from_step
from splathloc.localization.refine import refiner
from tests.localization.checks import leader_of, query_of


@pytest.mark.parametrize(("typical_error", "rounds"), [(1.0, 1), (2.0, 2)])
def test_a_pose_whose_patches_fit_poorly_has_to_come_to_rest(
    pipeline, room, monkeypatch, typical_error, rounds
):
    estimate = leader_of(pipeline, query_of(room.query_photos[5])).estimate
    turned = from_step([0, 0, 0, 0, np.radians(1.5), 0]) @ estimate.camera.camera_from_map
    align, calls = refiner.align, []

    def with_that_error(query, view, at, levels, *more, **options):
        calls.append(done := align(query, view, at, levels, *more, **options))
        return done._replace(patches=done.patches._replace(typical_error=typical_error * 2 ** levels[0]))

    monkeypatch.setattr(refiner, "align", with_that_error)
    start = replace(estimate.candidate, viewpoint=turned, consensus=None, near=True)
    assert pipeline.blocks[0].refiner.refine(start).settled
    assert len(calls) == rounds

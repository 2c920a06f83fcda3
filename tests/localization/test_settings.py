import numpy as np
import pytest

from splathloc.geometry.pose import Pose, separation
from splathloc.localization.paper.virtual_views import perturbations
from splathloc.localization.settings import LocalizationSettings


def test_the_maps_preset_applies_unless_another_is_named_and_a_set_field_wins():
    assert LocalizationSettings().resolved("paper").virtual_views == 150
    outdoor = LocalizationSettings(environment="outdoor").resolved("paper")
    assert (outdoor.strong_inliers, outdoor.ransac_threshold) == (300, 12)
    assert LocalizationSettings(preset="default").resolved("paper").verifier == "coarse_first"
    assert LocalizationSettings(virtual_views=40).resolved("paper").virtual_views == 40


@pytest.mark.parametrize(("sampling", "spread"), [("random", 0.577), ("uniform", 0.577), ("normal", 0.48)])
def test_perturbations_fill_their_range(sampling, spread):
    offsets = perturbations(600, 5, 0.2, sampling)
    shifts = np.array([offset.translation for offset in offsets]) / 0.2
    angles = [separation(offset, Pose.identity())[1] for offset in offsets]
    assert np.abs(shifts).max() <= 1
    assert shifts.std() == pytest.approx(spread, abs=0.02)
    assert 4.8 < max(angles) <= 5 + 1e-9

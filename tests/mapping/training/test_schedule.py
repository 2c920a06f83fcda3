from types import SimpleNamespace

import pytest

from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.training import schedule

VIEWS = [SimpleNamespace(pinhole=SimpleNamespace(width=640, height=480))]


def test_gaussians_follow_the_surface_area_down_to_a_floor(monkeypatch):
    def gaussians(viewfuls):
        monkeypatch.setattr(schedule, "coverage", lambda *_: viewfuls)
        return schedule.plan(VIEWS, [], 100, BuildSettings()).max_gaussians

    assert gaussians(1.0) == gaussians(2.0)
    assert gaussians(10.0) == pytest.approx(2 * gaussians(5.0), abs=1)


def test_a_few_photos_get_few_steps_unless_they_cover_a_large_place(monkeypatch):
    def steps(viewfuls, photos):
        monkeypatch.setattr(schedule, "coverage", lambda *_: viewfuls)
        return schedule.plan(VIEWS, [], photos, BuildSettings()).steps

    assert steps(1.5, 7) < 0.5 * steps(1.5, 70)
    assert steps(6.0, 7) == steps(6.0, 70)

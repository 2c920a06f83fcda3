from dataclasses import replace

import pytest

from splathloc.captures.capture import Capture
from splathloc.captures.sfm.pictures import Pictures
from splathloc.geometry.pose import from_step
from splathloc.mapping.scratch import Scratch
from splathloc.workflows import build_time


@pytest.fixture
def estimate(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(build_time, "_trial_seconds", lambda *_: 0.04)

    def estimate(content, **options):
        return build_time.build_seconds(content, Scratch(tmp_path_factory.mktemp("scratch")), **options)

    return estimate


def test_larger_place_takes_longer_than_more_photos_of_a_small_one(room, estimate):
    def rooms(apart):
        return Capture(
            tuple(
                replace(
                    photo, camera_from_world=photo.camera_from_world @ from_step([0, 0, n * apart, 0, 0, 0])
                )
                for n in range(15)
                for photo in room.mapping_photos
            )
        )

    assert estimate(rooms(500)) > 1.5 * estimate(rooms(0.001))


def test_estimate_follows_the_schedule_and_the_machine(room, estimate, monkeypatch):
    capture = Capture(tuple(room.mapping_photos[:4]))
    usual = estimate(capture)
    assert estimate(capture, trains=False) < usual
    monkeypatch.setattr(build_time, "_trial_seconds", lambda *_: 0.08)
    assert estimate(capture) == pytest.approx(2 * usual)
    plan = build_time.plan
    monkeypatch.setattr(build_time, "plan", lambda *given: replace(plan(*given), steps=100_000))
    assert estimate(capture) > 20 * usual


def test_long_video_takes_time_in_proportion(tmp_path, estimate):
    short, long = (estimate(Pictures(tmp_path, tmp_path, [], n, (640, 480), None, ())) for n in (5000, 20000))
    assert long == pytest.approx(4 * short, rel=0.1)

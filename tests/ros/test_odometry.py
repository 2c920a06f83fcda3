from types import SimpleNamespace

import numpy as np
import pytest

from splathloc.geometry.pose import from_step
from splathloc_client import Pose
from splathloc_client.pose import UncertainPose
from splathloc_ros import initial_pose
from splathloc_ros.odometry import MapToOdom, Odometry
from splathloc_ros.settings import Settings
from tests.ros import recording

MS = 10**6


def drive(odometry, *samples):
    """Each is milliseconds, x and the heading."""
    for time, x, heading in samples:
        odometry.add("odom", "base", time * MS, Pose.from_matrix(from_step([x, 0, 0, 0, 0, heading]).matrix))
    return odometry


def answer(status="tracking", localized=True, heading_sigma=0.0):
    covariance = np.diag([0, 0, 0, 0, 0, heading_sigma**2])
    return SimpleNamespace(
        localized=localized,
        capture_time_ns=0,
        odometry_status=status,
        odometry_scale=None,
        world_from_odometry=UncertainPose(Pose.from_matrix(np.eye(4)), covariance),
    )


def test_odometry_is_interpolated_to_an_image_but_not_across_a_gap_or_beyond_its_ends():
    odometry = drive(Odometry(), (100, 0, 3.1), (200, 0.4, 3.3), (900, 0.5, 3.3))
    np.testing.assert_allclose(odometry.at(125 * MS), from_step([0.1, 0, 0, 0, 0, 3.15]).matrix, atol=1e-4)
    for time in (50, 500, 950):
        with pytest.raises(ValueError, match="no odometry around"):
            odometry.at(time * MS)


@pytest.mark.parametrize(
    ("sample", "reset"),
    [
        ((300, 5.3, 0), False),
        ((300, 0, 0), True),
        ((300, 5.2, 2), True),
        ((9000, 0, 0), True),
        ((0, 5, 0), True),
    ],
    ids=["driving", "a leap", "a spin", "a restart", "a bag that loops"],
)
def test_a_reset_withholds_the_transform_until_a_later_image_is_localized(sample, reset):
    odometry = drive(Odometry(), (100, 5, 0), (200, 5.1, 0))
    transform = MapToOdom(odometry, Settings())
    transform.take(answer(), 0)
    assert drive(odometry, sample).resets == reset
    for late in [(answer(), 0), (answer(localized=False), 1)] * reset:
        transform.take(*late)
        with pytest.raises(ValueError, match="was reset"):
            transform.get()
    transform.take(answer(), odometry.resets)
    np.testing.assert_allclose(transform.get(), np.eye(4))


@pytest.mark.parametrize(
    ("result", "milliseconds", "words"),
    [
        (answer("unconfirmed"), 0, "disagrees"),
        (answer(), 31_000, "transform_timeout"),
        (answer(heading_sigma=0.03), 0, "max_sigma"),
    ],
)
def test_a_transform_that_no_robot_should_steer_by_is_withheld(result, milliseconds, words):
    transform = MapToOdom(drive(Odometry(), (milliseconds, 50, 0)), Settings())
    transform.take(result, 0)
    with pytest.raises(ValueError, match=words):
        transform.get()


def test_an_initial_pose_widens_as_the_robot_drives_and_is_dropped_in_the_end(monkeypatch):
    guess = initial_pose.InitialPose(recording.initial_pose([1, 2, 0]), "map", 2.0)
    assert [guess.near(from_step([x, 0, 0, 0, 0, 0]).matrix).radius for x in (7, 9)] == [3.5, 5.5]
    monkeypatch.setattr(initial_pose, "_SECONDS", -1)
    assert guess.near(None) is None


@pytest.mark.parametrize("fields", [{"frame": "odom"}, {"sigma": np.nan}, {"position": [np.inf, 0, 0]}])
def test_a_bad_initial_pose_is_refused(fields):
    with pytest.raises(ValueError, match=r"frame odom|finite"):
        initial_pose.InitialPose(recording.initial_pose(**{"position": [0, 0, 0]} | fields), "map", 2.0)

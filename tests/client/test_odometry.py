"""What the client makes of the odometry in frames that no server takes in."""

import numpy as np
import pytest

from splathloc_client import Frame, Pose
from splathloc_client.frames import write_request
from splathloc_client.odometry import LastOdometry, Odometer, as_resume
from splathloc_client.v1 import localizer_pb2 as pb


def readings(xs, timed=True):
    odometer = Odometer()
    for index, x in enumerate(xs):
        pose = Pose(np.array([x, 0, 0]), np.array([0, 0, 0, 1]))
        frame = Frame(b"", capture_time_ns=index * 10**8 if timed else None, odometry_from_camera=pose)
        yield odometer.read(write_request(frame, None, None, False))


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    ("missed", "sudden"),
    [([1.6, 1.9, 2.4], 0), ([1.5, 9.5, 9.6], 8), ([1.0, 0.5, 0], 0.5)],
    ids=["speeding up", "a leap", "a reset to the identity"],
)
def test_the_sudden_part_of_the_way_is_summed_apart(missed, sudden, timed):
    known, *_, last = list(readings([1, 1.1, 1.2, 1.3, 1.4, *missed], timed))[4:]
    assert as_resume(last - known).sudden_distance == pytest.approx(sudden)


@pytest.mark.parametrize("by_server", [False, True])
def test_the_covariance_of_a_dropped_frame_covers_a_leap(by_server):
    *_, known, before, after = readings([1, 1.1, 1.2, 1.3, 9.3])
    answer = pb.LocalizeResponse(status=pb.STATUS_LOCALIZED, odometry_status=pb.ODOMETRY_STATUS_TRACKING)
    answer.world_from_odometry.covariance.extend(np.eye(6).ravel())
    client, server = LastOdometry(), LastOdometry()
    client.carry(server.carry(answer), known)

    def repeated(reading):
        dropped = pb.LocalizeResponse(status=pb.STATUS_DROPPED)
        return client.carry(server.carry(dropped) if by_server else dropped, reading).world_from_odometry

    assert [repeated(each).covariance[0] for each in (before, after)] == pytest.approx([1, 65])

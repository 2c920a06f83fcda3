import numpy as np
import pytest

from splathloc_client import Pose


def test_quaternion_is_hamilton_with_w_last():
    quarter_turn_about_z = Pose(np.array([1.0, 2, 3]), np.array([0, 0, 1, 1]) / np.sqrt(2))
    np.testing.assert_allclose(quarter_turn_about_z.matrix @ [1, 0, 0, 1], [1, 3, 3, 1], atol=1e-12)


def test_matrix_round_trip_holds_for_half_turns_too():
    for xyzw in [*np.eye(4), *np.random.default_rng(0).normal(size=(50, 4))]:
        matrix = Pose(np.array([1.0, 2, 3]), xyzw / np.linalg.norm(xyzw)).matrix
        np.testing.assert_allclose(Pose.from_matrix(2 * matrix).matrix, matrix, atol=1e-12)


@pytest.mark.parametrize(
    "matrix",
    [
        np.diag([2, 2, 2, 1]),
        np.eye(4) + np.eye(4, k=-3),
        np.diag([1, 1, -1, 1]),
        np.eye(3),
        np.full((4, 4), np.nan),
    ],
)
def test_matrix_that_is_no_pose_is_refused(matrix):
    with pytest.raises(ValueError, match="pose matrix"):
        Pose.from_matrix(matrix)

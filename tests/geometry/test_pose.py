import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from splathloc import InputError, Pose
from splathloc.geometry.pose import MapFrame, from_step, separation, to_step

steps = st.lists(st.floats(-3, 3), min_size=6, max_size=6).map(np.array)
poses = steps.map(from_step)
seeded = settings(derandomize=True, deadline=None, max_examples=50)


@seeded
@given(poses, poses)
def test_composition_and_inverse_are_those_of_the_matrices(a, b):
    np.testing.assert_allclose((a @ b.inverse()).matrix, a.matrix @ np.linalg.inv(b.matrix), atol=1e-9)


@seeded
@given(steps)
def test_a_step_turns_by_its_rotation_vector(step):
    np.testing.assert_allclose(
        from_step(step).rotation, Rotation.from_rotvec(step[3:]).as_matrix(), atol=1e-9
    )


@seeded
@given(poses)
def test_quaternions_and_matrices_round_trip(pose):
    for copy in (Pose.from_quaternion(-2 * pose.wxyz, pose.translation), Pose.from_matrix(-3 * pose.matrix)):
        np.testing.assert_allclose(copy.matrix, pose.matrix, atol=1e-9)


@seeded
@given(poses)
def test_the_map_frame_keeps_millimetres_far_from_the_origin(pose):
    frame = MapFrame((5e6, -3e6, 1e3), 2.5)
    world_from_camera = Pose(pose.rotation, pose.translation + frame.origin)
    back = frame.world_from_camera(frame.camera_from_map(world_from_camera))
    np.testing.assert_allclose(back.matrix, world_from_camera.matrix, rtol=0, atol=1e-6)


def test_separation_is_between_the_camera_centres():
    other = from_step([3, 4, 0, 0, np.pi / 2, 0]).inverse()
    assert separation(Pose.identity(), other) == pytest.approx((5, 90))


@pytest.mark.parametrize(
    "matrix",
    [
        np.diag([2, 2, 2, 1]),
        np.eye(4) + np.eye(4, k=-3),
        np.diag([1, 1, -1, 1]),
        np.full((4, 4), np.nan),
        np.eye(3),
    ],
)
def test_a_matrix_that_is_no_pose_is_refused(matrix):
    with pytest.raises(InputError):
        Pose.from_matrix(matrix)


@pytest.mark.parametrize("angle", [0, 1e-9, 0.5, 2.5, np.pi - 1e-7])
@pytest.mark.parametrize("axis", [*np.eye(3), (-0.6, 0.48, 0.64)])
def test_the_quaternion_and_the_step_are_scipys(axis, angle):
    turn = Rotation.from_rotvec(angle * np.array(axis))
    pose = Pose(turn.as_matrix(), np.ones(3))
    np.testing.assert_allclose(pose.wxyz, turn.as_quat(canonical=True, scalar_first=True), atol=1e-14)
    np.testing.assert_allclose(to_step(pose), [1, 1, 1, *turn.as_rotvec()], atol=1e-14)

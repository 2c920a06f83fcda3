import numpy as np
import pycolmap
import pytest

from splathloc.captures.sfm.merging import overlapping, united

POINTS = np.random.default_rng(0).uniform([-2, -2, 12], [2, 2, 20], (40, 3))


def corridor(image_ids, seed=None, points=POINTS):
    """Cameras on one line, which look along it and see all the points. With a seed, in a random frame."""
    model = pycolmap.Reconstruction()
    model.add_camera_with_trivial_rig(pycolmap.Camera.create_from_model_name(1, "PINHOLE", 500, 640, 480))
    for image_id in image_ids:
        keypoints = np.zeros((len(points), 2))
        image = pycolmap.Image(name=str(image_id), keypoints=keypoints, camera_id=1, image_id=image_id)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(np.c_[np.eye(3), [0, 0, -image_id]]))
    for index, point in enumerate(points):
        model.add_point3D(point, pycolmap.Track([pycolmap.TrackElement(each, index) for each in image_ids]))
    if seed is not None:
        turn, shift = np.random.default_rng(seed).normal(size=(2, 3))
        model.transform(pycolmap.Sim3d(2.0 + seed, pycolmap.Rotation3d(turn), shift))
    return model


def test_chain_of_models_along_a_straight_corridor_is_joined_in_the_frame_of_the_largest():
    (group,) = overlapping([corridor([7, 8, 9], 0), corridor([4, 5, 6, 7], 1), corridor([1, 2, 3, 4, 5])])
    whole = united(group)
    assert sorted(whole.reg_image_ids()) == list(range(1, 10))
    for image_id in whole.reg_image_ids():
        expected = np.c_[np.eye(3), [0, 0, -image_id]]
        np.testing.assert_allclose(whole.image(image_id).cam_from_world().matrix(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("image_ids", "points"),
    [([5, 6, 7], POINTS), ([3, 4, 5], POINTS[:7]), ([3, 4, 5], POINTS[::-1])],
    ids=["no shared photo", "too few shared points", "another shape"],
)
def test_models_stay_apart_unless_they_agree(image_ids, points):
    assert len(overlapping([corridor([1, 2, 3, 4]), corridor(image_ids, 0, points)])) == 2

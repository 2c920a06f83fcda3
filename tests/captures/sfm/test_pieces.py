import numpy as np
import pycolmap
import pytest

from splathloc.captures.sfm.pieces import rigid_parts, rigid_pieces


def model_of(groups, step=1.0):
    """Cameras in a row. Each group of them shares 30 points."""
    model, random = pycolmap.Reconstruction(), np.random.default_rng(0)
    model.add_camera_with_trivial_rig(pycolmap.Camera.create_from_model_name(1, "PINHOLE", 500, 640, 480))
    for image_id in range(1, 1 + max(map(max, groups))):
        keypoints = np.zeros((30 * len(groups), 2))
        image = pycolmap.Image(name=str(image_id), keypoints=keypoints, camera_id=1, image_id=image_id)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(np.c_[np.eye(3), [step * image_id, 0, 0]]))
    for index in range(30 * len(groups)):
        track = pycolmap.Track([pycolmap.TrackElement(image_id, index) for image_id in groups[index // 30]])
        model.add_point3D(random.uniform(-1, 1, 3) + np.array([0, 0, 10]), track)
    return model


@pytest.mark.parametrize(
    ("groups", "pieces"),
    [
        ([(1, 2, 3), (2, 3, 4), (3, 4, 5), (4, 5, 6)], [{1, 2, 3, 4, 5, 6}]),
        ([(1, 2, 3), (2, 3, 4), (4, 5, 6)], [{1, 2, 3, 4}, {4, 5, 6}]),
    ],
    ids=["a chain", "one shared photo, which fixes no scale"],
)
def test_pieces_are_held_by_points(groups, pieces):
    assert rigid_pieces(model_of(groups)) == pieces


def test_turning_on_the_spot_holds_nothing():
    assert not rigid_pieces(model_of([(1, 2, 3), (2, 3, 4)], step=0.001))


def test_far_points_hold_a_walk_together():
    assert rigid_pieces(model_of([(1, 2, 3), (2, 3, 4)], step=0.13)) == [{1, 2, 3, 4}]


def test_a_model_that_is_not_rigid_gives_each_of_its_parts():
    parts = rigid_parts(model_of([(1, 2, 3), (2, 3, 4), (4, 5, 6)]))
    assert [set(part.reg_image_ids()) for part in parts] == [{1, 2, 3, 4}, {4, 5, 6}]

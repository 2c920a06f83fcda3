import cv2
import numpy as np
import torch

from splathloc.demo.raycast import Face
from splathloc.demo.room import Room, looking, room_camera
from splathloc.geometry.pose import MapFrame
from splathloc.mapping.indexing.symmetry import mirror_inliers
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.views import prepare_views
from splathloc.networks.stack import load_networks
from splathloc.scenes.scene_map import LANDMARK_STEPS, Landmarks
from splathloc.scenes.store import load_map

CPU, CAMERA = torch.device("cpu"), room_camera(320)


def count_for(texture, folder):
    """Of a wall with this texture, from one photo."""
    wall = Room([Face(np.array([-2.0, 3, 1.5]), np.array([4.0, 0, 0]), np.array([0, 0, -3.0]), texture)])
    photo = wall.shoot(looking([0.2, 0, 0], [0, 3, 0]), CAMERA, folder, "wall.jpg")
    (view,) = prepare_views([photo], MapFrame((0, 0, 0), 1), 320, Scratch(folder))
    networks = load_networks("xfeat", "vlad", CPU, None)
    (encoding,) = networks.encoder.encode(view.pixels().image(CPU)[None])
    keypoints = networks.encoder.keypoints(encoding, 1024)
    pixels = keypoints.pixels.double().numpy()
    depths = wall.look(photo.camera_from_world, CAMERA)[1][tuple(pixels.astype(int).T[::-1])].clip(max=9)
    points = photo.camera_from_world.inverse().apply(view.pinhole.lift(pixels, depths)).astype(np.float32)
    features = (keypoints.descriptors * LANDMARK_STEPS).round().clamp(-127, 127).to(torch.int8)
    landmarks = Landmarks(
        points[None], features[None], np.zeros(1), np.zeros(1), np.zeros((1, len(points))), np.zeros(1)
    )
    vocabulary = networks.place.fit(encoding.features.flatten(0, 1), 0)
    return mirror_inliers(
        [view], landmarks, networks.place.describe([encoding], vocabulary), networks, vocabulary
    )[0]


def test_only_a_symmetric_wall_fits_its_mirror_image(tmp_path):
    blobs = np.random.default_rng(0).integers(0, 256, (45, 60, 3), np.uint8)
    texture = cv2.resize(blobs, (640, 480), interpolation=cv2.INTER_CUBIC)
    assert count_for(texture, tmp_path / "plain") < 40
    assert count_for(np.hstack([texture[:, :320], texture[:, 319::-1]]), tmp_path / "symmetric") > 250


def test_a_map_stores_a_count_for_each_keyframe(room_map):
    landmarks = load_map(room_map).landmarks
    assert landmarks.mirror_inliers.shape == landmarks.view_of_keyframe.shape
    assert landmarks.mirror_inliers.any()

"""Equirectangular photos of the ray-cast room."""

import cv2
import numpy as np

from splathloc.demo.room import looking
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import from_step

_TURNS = [(0, quarter * np.pi / 2, 0) for quarter in range(4)] + [(np.pi / 2, 0, 0), (-np.pi / 2, 0, 0)]


def stations(count):
    """camera_from_world of a level camera that is carried across the room, and turns a little."""
    eyes = [[along, -1.1 + 0.3 * np.sin(4 * along), 1.4] for along in np.linspace(-0.7, 0.7, count)]
    return [looking(eye, [-eye[0], 2, 1.4]) for eye in eyes]


def panorama(scene, camera_from_world, width=1024):
    """Put together from the six faces of a cube."""
    rows, columns = np.indices((width // 2, width)) + 0.5
    down, right = (2 * rows / width - 0.5) * np.pi, (2 * columns / width - 1) * np.pi
    rays = np.stack([np.cos(down) * np.sin(right), np.sin(down), np.cos(down) * np.cos(right)], -1)
    side, pixels = width // 3, np.zeros((width // 2, width, 3), np.uint8)
    camera = Camera("SIMPLE_PINHOLE", side, side, (0.49 * side, side / 2, side / 2))
    for turn in (from_step([0, 0, 0, *each]) for each in _TURNS):
        own = rays @ turn.rotation.T
        seen = own[..., 2] >= np.abs(own[..., :2]).max(-1)
        places = np.float32(camera.pinhole.project(np.where(seen[..., None], own, 1)) - 0.5)
        face = scene.look(turn @ camera_from_world, camera)[0]
        pixels[seen] = cv2.remap(face, places, None, cv2.INTER_CUBIC)[seen]
    return pixels

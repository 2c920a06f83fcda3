"""The other poses in a block from which it may look the same."""

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.localization.retrieval.candidate import same_place
from splathloc.scenes.look_alikes import find_twins
from splathloc.scenes.scene_map import Landmarks, Views

_NEAREST = 3  # keyframes whose look-alikes a camera inherits


class LookAlikes:
    def __init__(self, landmarks: Landmarks, views: Views, focal: float) -> None:
        self._view_of_keyframe, self._views = landmarks.view_of_keyframe, views
        twins = landmarks.twins or find_twins(landmarks, views, focal)
        # For each keyframe, the transforms that carry a look-alike of what it sees onto the original.
        self._originals: list[list[Pose]] = [[] for _ in self._view_of_keyframe]
        for keyframe, matrix in zip(twins.keyframes, twins.camera_from_map, strict=True):
            own = views.pose(self._view_of_keyframe[keyframe])
            self._originals[keyframe].append(own.inverse() @ Pose(matrix[:, :3], matrix[:, 3]))

    def of(self, camera_from_map: Pose) -> list[Pose]:
        distances, angles = self._views.separations(camera_from_map, self._view_of_keyframe)
        poses = [camera_from_map]
        for keyframe in np.argsort(distances + np.radians(angles))[:_NEAREST]:
            for original_from_twin in self._originals[keyframe]:
                pose = camera_from_map @ original_from_twin
                if not any(same_place(pose, other) for other in poses):
                    poses.append(pose)
        return poses[1:]

"""Finds the parts of a block that look like one another, so that a pose in one is tried in the other."""

import numpy as np
import torch

from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import isotropic, ransac
from splathloc.kernels.solver import polish, reprojection_errors
from splathloc.networks.neighbours import mutual_nearest
from splathloc.networks.support import Keyframe
from splathloc.scenes.index import ViewIndex
from splathloc.scenes.scene_map import Landmarks, Twins, Views

_ELSEWHERE = 0.3, 45.0  # scene depths or degrees between two keyframes
_SIMILAR = 200  # views
_TRIED = 4  # of the most similar keyframes elsewhere
_THRESHOLD = 5.0  # pixels
_MIN_INLIERS = 50


def twin_pose(own: Keyframe, other: Keyframe) -> Pose | None:
    """Another pose from which `other` looks as `own` does, if there is one."""
    if min(len(own.points), len(other.points)) < _MIN_INLIERS:
        return None
    camera = own.camera
    ours, theirs = mutual_nearest(own.features, other.features).T
    matches = isotropic(
        camera.project(own.points[ours].astype(float)), other.points[theirs].astype(float), 1.5
    )
    errors = reprojection_errors(matches.pixels, matches.points, camera)
    matches = matches[errors > 4 * _THRESHOLD]  # the rest show the very same surface
    twin = ransac(matches, camera.pinhole, _THRESHOLD)
    if twin is None or twin.inliers < _MIN_INLIERS:
        return None
    return polish(matches, twin.camera, (2, 2)).camera_from_map


def find_twins(landmarks: Landmarks, views: Views, focal: float) -> Twins:
    def seen_by(keyframe: int) -> Keyframe:
        pose = views.pose(landmarks.view_of_keyframe[keyframe])
        return Keyframe.of(landmarks.features[keyframe], landmarks.points[keyframe], pose, focal)

    index, keyframes, poses = ViewIndex(views.descriptors, torch.device("cpu")), [], []
    for keyframe, view in enumerate(landmarks.view_of_keyframe):
        ranked = index.search(views.descriptors[view].half(), _SIMILAR)[1]
        similar = np.array(list(dict.fromkeys(landmarks.keyframe_of_view[ranked])), int)
        distances, angles = views.separations(views.pose(view), landmarks.view_of_keyframe[similar])
        own = seen_by(keyframe)
        for other in similar[(distances > _ELSEWHERE[0]) | (angles > _ELSEWHERE[1])][:_TRIED]:
            if twin := twin_pose(own, seen_by(other)):
                keyframes.append(keyframe)
                poses.append(twin.matrix[:3])
    return Twins(np.array(keyframes, np.int32), np.reshape(poses, (-1, 3, 4)))

"""Joins models that share photos.

COLMAP stops a model once it shares 20 photos with earlier ones, so a long walk comes in overlapping parts.
Its own alignment fits the cameras' centres, which leaves the roll about a straight corridor open.
"""

from collections.abc import Sequence

import numpy as np
import pycolmap
from scipy.spatial.transform import Rotation

from splathloc.captures.sfm.pieces import MIN_POINTS

_TOLERANCE = 0.1  # of a point's distance from the camera, between its places in two models
_MIN_AGREEING = 0.5  # of the points that both models triangulate


def overlapping(models: Sequence[pycolmap.Reconstruction]) -> list[list[pycolmap.Reconstruction]]:
    """Groups of models that agree where they overlap. Each is moved into the frame of its group's largest."""
    models = sorted(models, key=lambda model: -model.num_reg_images())
    holders: dict[int, list[int]] = {}
    for index, model in enumerate(models):
        for image_id in model.reg_image_ids():
            holders.setdefault(image_id, []).append(index)
    groups, placed = [], set()
    for first in range(len(models)):
        if first in placed:
            continue
        placed.add(first)
        group = [models[first]]
        for target in group:  # which grows meanwhile
            for index in sorted({each for i in target.reg_image_ids() for each in holders[i]} - placed):
                if (target_from_source := _alignment(models[index], target)) is not None:
                    models[index].transform(target_from_source)
                    placed.add(index)
                    group.append(models[index])
        groups.append(group)
    return groups


def united(group: Sequence[pycolmap.Reconstruction]) -> pycolmap.Reconstruction:
    """The poses of models in one frame, without points. The first to hold a photo or a camera gives it."""
    whole = pycolmap.Reconstruction()
    for model in group:
        for image in map(model.image, model.reg_image_ids()):
            if whole.exists_image(image.image_id):
                continue
            if not whole.exists_camera(image.camera_id):
                whole.add_camera(image.camera)
            if not whole.exists_rig(image.frame.rig_id):
                whole.add_rig(image.frame.rig)
            frame = pycolmap.Frame(
                frame_id=image.frame_id, rig_id=image.frame.rig_id, rig_from_world=image.frame.rig_from_world
            )
            frame.add_data_id(image.data_id)
            whole.add_frame(frame)
            bare = pycolmap.Image(name=image.name, camera_id=image.camera_id, image_id=image.image_id)
            bare.frame_id = image.frame_id
            whole.add_image(bare)
    return whole


def _alignment(source: pycolmap.Reconstruction, target: pycolmap.Reconstruction) -> pycolmap.Sim3d | None:
    """target_from_source, if they agree. Shared photos give the rotation, and their points the scale."""
    turns, rows = [], []
    for image_id in sorted(set(source.reg_image_ids()).intersection(target.reg_image_ids())):
        ours, theirs = source.image(image_id), target.image(image_id)
        turns.append((theirs.cam_from_world().inverse() * ours.cam_from_world()).rotation.quat)
        centres = ours.projection_center(), theirs.projection_center()
        for index in set(ours.get_observation_point2D_idxs()) & set(theirs.get_observation_point2D_idxs()):
            in_source = source.point3D(ours.point2D(index).point3D_id).xyz
            in_target = target.point3D(theirs.point2D(index).point3D_id).xyz
            rows.append([in_source, in_target, *centres])
    if len(rows) < MIN_POINTS:
        return None
    source_points, target_points, source_centres, target_centres = np.swapaxes(rows, 0, 1)  # each (M, 3)
    distances = np.linalg.norm(target_points - target_centres, axis=1)
    scale = np.median(distances / np.linalg.norm(source_points - source_centres, axis=1))
    rotation = Rotation.from_quat(turns).mean()
    shift = np.median(target_centres - scale * rotation.apply(source_centres), axis=0)
    misses = np.linalg.norm(scale * rotation.apply(source_points) + shift - target_points, axis=1)
    if np.sum(misses < _TOLERANCE * distances) < max(MIN_POINTS, _MIN_AGREEING * len(rows)):
        return None
    return pycolmap.Sim3d(scale, pycolmap.Rotation3d(rotation.as_quat()), shift)

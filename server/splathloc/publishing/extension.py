"""Brings a later capture into a map's frame, closely enough for its blocks to stand beside the map's."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.files import some
from splathloc.evaluation.wording import pose_error
from splathloc.geometry.pose import Pose, from_step
from splathloc.mapping.site.survey import in_order_of_capture
from splathloc.publishing.drift import Anchors, explains_as_well, fit_bend, sizes
from splathloc.publishing.frames import moved_into
from splathloc.publishing.overlap import Overlap
from splathloc.publishing.registration import (
    INLIER_ERROR,
    MIN_INLIERS,
    NotRegistered,
    Sightings,
    Similarity,
    register,
)
from splathloc.scenes.manifest import SceneInfo

_DRIFTED = 0.3  # scene depths or radians, by which a walk may miss a similarity and still be bent into place
_MEASURED_SCALE, _FREE_SCALE = 0.01, 1.0  # standard deviations of a capture's scale, as logs
_SCALE_DRIFT = 0.02  # beyond the anchors, which cannot show it. SfM has erred by 0.07 round a corner
_AGREEING = 2 / 3  # of the localized photos. The rest may show things that have moved
_MEDIAN_LENGTH = 1.54  # of three normal errors, in standard deviations

Adjust = Callable[[Sequence[PosedPhoto], np.ndarray], list[PosedPhoto]]  # of localized photos and covariances


@dataclass(frozen=True, eq=False)
class Registered:
    capture: Capture  # in the map's frame
    account: str  # a sentence for the user
    anchors: np.ndarray  # (N, 3) the centres of the photos that tie it to the map
    sigma: tuple[float, float]  # there, along one axis: in the map's unit, and in radians

    def sigma_of(self, photos: Sequence[PosedPhoto]) -> tuple[float, float]:
        """Away from the anchors, errors of angle and of scale become ones of position."""
        reach = np.quantile(KDTree(self.anchors).query(_poses(photos)[..., 3])[0], 0.9)
        return math.hypot(self.sigma[0], reach * self.sigma[1], reach * _SCALE_DRIFT), self.sigma[1]


def register_capture(capture: Capture, overlap: Overlap, info: SceneInfo) -> Registered:
    """Raises NotRegistered for a capture of another place, or one whose poses the map contradicts."""
    given = _poses(capture.photos)
    sightings = Sightings(given[overlap.photos], overlap.in_map, len(overlap.tried), info.scale)
    similarity, scale_sigma = _rough(sightings, capture.unit is not None and capture.unit == info.unit)
    moved = moved_into(capture, similarity, info.unit)

    order, poses = np.array(in_order_of_capture(capture)), _poses(moved.photos)
    in_depths = np.repeat([1 / info.scale, 1], 3)
    anchors = Anchors(
        np.argsort(order)[overlap.photos],
        in_depths * _offsets(poses[overlap.photos], overlap.in_map),
        np.outer(in_depths, in_depths) * overlap.covariances,
    )
    bend = fit_bend(poses[order, :, 3] / info.scale, anchors, scale_sigma)
    as_given = in_depths * _offsets(sightings.in_capture, overlap.in_map)
    if np.median(sizes(as_given)) < INLIER_ERROR and explains_as_well(as_given, bend):
        placed, misses, what = replace(capture, unit=info.unit), as_given, "is already in the map's frame"
    else:
        corrections = bend.corrections[np.argsort(order)] / np.r_[in_depths, 1]
        placed, misses = _corrected(moved, corrections), bend.misses
        what = "was moved into the map's frame" + ("" if bend.rigid else ", and its drift was taken out")

    agree = sizes(misses) < INLIER_ERROR
    if agree.sum() < MIN_INLIERS or agree.mean() < _AGREEING:
        raise NotRegistered(f"only {agree.sum()} of the {len(agree)} photos found in that map agree")
    distance, angle = np.median(
        np.linalg.norm((misses / in_depths).reshape(-1, 2, 3), axis=2), axis=0
    ).tolist()
    account = (
        f"The capture {what}. The map localizes {len(agree)} of the {len(overlap.tried)} photos tried, "
        f"at a median of {pose_error(distance, np.degrees(angle), info.unit)} from their poses."
    )
    if not agree.all():
        names = some(capture.photos[index].name for index in overlap.photos[~agree])
        account += f" It puts {names} elsewhere: what they show has moved, or their poses are wrong."
    return Registered(
        placed, account, overlap.in_map[agree, :, 3], (distance / _MEDIAN_LENGTH, angle / _MEDIAN_LENGTH)
    )


def posed_by_map(capture: Capture, overlap: Overlap, info: SceneInfo, adjust: Adjust) -> Registered:
    """For a capture whose own poses are of no use."""
    if not overlap.is_most:
        raise NotRegistered(
            f"that map localizes only {len(overlap.photos)} of the {len(overlap.tried)} photos"
        )
    photos = [
        replace(
            photo,
            camera_from_world=Pose(pose[:, :3], pose[:, 3]).inverse(),
            seen_points=photo.seen_points[:0],
            depth=photo.depth if capture.unit and capture.unit == info.unit else None,
        )
        for photo, pose in zip(
            (capture.photos[index] for index in overlap.photos), overlap.in_map, strict=True
        )
    ]
    photos = sorted(adjust(photos, overlap.covariances), key=lambda photo: photo.name)
    account = "The capture's own poses are too weak, so each photo has the pose that the map gives it."
    if left_out := [capture.photos[index].name for index in np.setdiff1d(overlap.tried, overlap.photos)]:
        account += f" Left out, because the map does not localize them: {some(left_out)}."
    variances = np.median(overlap.covariances.diagonal(axis1=1, axis2=2).reshape(-1, 2, 3).mean(2), axis=0)
    placed = Capture(tuple(photos), unit=info.unit, notes=capture.notes, brought=capture.brought)
    return Registered(placed, account, overlap.in_map[..., 3], tuple(np.sqrt(variances).tolist()))


def _rough(sightings: Sightings, same_unit: bool) -> tuple[Similarity, float]:
    """And how well the scale is known beforehand. A short overlap tells less of it than the unit does."""
    if same_unit:
        with suppress(NotRegistered):
            return register(sightings, keep_scale=True), _MEASURED_SCALE
    with suppress(NotRegistered):
        return register(sightings), _FREE_SCALE
    return register(sightings, tolerance=_DRIFTED), _FREE_SCALE


def _corrected(capture: Capture, corrections: np.ndarray) -> Capture:
    """Each photo takes its own copy of the points that it sees along with it."""
    photos, points, first = [], [], 0
    for photo, correction in zip(capture.photos, corrections, strict=True):
        before, scale = photo.camera_from_world.inverse(), float(np.exp(correction[6]))
        after = Pose(
            from_step(correction[:6]).rotation @ before.rotation, before.translation + correction[:3]
        )
        points.append(after.apply(scale * photo.camera_from_world.apply(capture.points[photo.seen_points])))
        depth = photo.depth and replace(photo.depth, unit=scale * photo.depth.unit)
        seen = first + np.arange(len(photo.seen_points))
        photos.append(replace(photo, camera_from_world=after.inverse(), depth=depth, seen_points=seen))
        first += len(seen)
    return replace(capture, photos=tuple(photos), points=np.concatenate(points))


def _poses(photos: Sequence[PosedPhoto]) -> np.ndarray:
    """(V, 3, 4) world_from_camera."""
    return np.array([photo.camera_from_world.inverse().matrix[:3] for photo in photos])


def _offsets(poses: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(N, 6) the shifts, and the turns about the world's axes, that take cameras to their targets."""
    turns = Rotation.from_matrix(targets[..., :3] @ poses[..., :3].swapaxes(1, 2)).as_rotvec()
    return np.c_[targets[..., 3] - poses[..., 3], turns]

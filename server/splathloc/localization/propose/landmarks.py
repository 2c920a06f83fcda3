"""Matches a query with what the map stores of its real photos. Nothing is rendered."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import Correspondences, PosedCamera, isotropic
from splathloc.localization.propose.keypoint_matches import KeypointMatches
from splathloc.localization.query.view import QueryView
from splathloc.networks.neighbours import mutual_nearest
from splathloc.networks.support import Keyframe, supported_matches
from splathloc.scenes.keypoint_counts import POOLED, SYMMETRIC
from splathloc.scenes.scene_map import GUESSED_SIGMA, Landmarks, Views

_FIRST_LOOK = 640  # landmarks of a keyframe
_CELL_SIGMA = 3.0  # pixels
_RECOGNISED_KEYFRAMES, _RECOGNISED = 3, 1000  # and landmarks of theirs, at most
_ELSEWHERE, _BY_CHANCE = 128, 0.02  # places in the image, and the share of them that a landmark may prefer
_SAMPLE = 32  # landmarks of a keyframe, to tell whether a camera sees what it saw
_NEARBY = 64  # keyframes that are asked


class LandmarkMatcher:
    def __init__(self, landmarks: Landmarks, views: Views, focal: float, device: torch.device) -> None:
        self._landmarks, self._views = landmarks, views
        self.keyframe_of_view, self.view_of_keyframe = landmarks.keyframe_of_view, landmarks.view_of_keyframe
        self._keyframes = [
            Keyframe.of(features, landmarks.points[each], self.pose(each), focal)
            for each, features in enumerate(landmarks.features.to(device))
        ]
        self._centres = views.centres[landmarks.view_of_keyframe]
        points = map(self.points, range(len(self._centres)))
        self._samples = np.array(
            [np.resize(each[:: len(each) // _SAMPLE + 1], (_SAMPLE, 3)) for each in points]
        )
        self._rays, self._ranges = _directions(self._samples - self._centres[:, None])

    def seeing(self, camera: PosedCamera, count: int = POOLED) -> list[int]:
        """The keyframes that have most landmarks in view, from the most similar direction and distance."""
        centre, lens = camera.camera_from_map.inverse().translation, camera.pinhole
        nearby = np.argsort(np.linalg.norm(self._centres - centre, axis=1), kind="stable")[:_NEARBY]
        points = self._samples[nearby]
        x, y = camera.project(points.reshape(-1, 3)).T.reshape(2, len(nearby), -1)
        rays, ranges = _directions(points - centre)
        angles = np.arccos(np.einsum("kpi,kpi->kp", rays, self._rays[nearby]).clip(-1, 1))
        zooms = np.log(ranges / self._ranges[nearby])
        likeness = 1 / (1 + (angles / np.radians(20)) ** 2 + (zooms / 0.4) ** 2)
        scores = (likeness * ((x > 0) & (x < lens.width) & (y > 0) & (y < lens.height))).sum(1)
        return [
            int(nearby[index]) for index in np.argsort(-scores, kind="stable")[:count] if scores[index] > 0
        ]

    def mirror_inliers(self, camera: PosedCamera) -> int:
        """About as many as an upright, mirrored photo would get at this pose."""
        return int(self._landmarks.mirror_inliers[self.seeing(camera) or slice(None)].max())

    def is_symmetric(self, camera: PosedCamera) -> bool:
        """Whether only keypoints can tell what it sees from the mirror image."""
        return self._landmarks.mirror_inliers.max() >= SYMMETRIC and self.mirror_inliers(camera) >= SYMMETRIC

    def pose(self, keyframe: int) -> Pose:
        return self._views.pose(self.view_of_keyframe[keyframe])

    def of_view(self, index: int, count: int) -> Keyframe:
        """The `count` best landmarks of a mapping view's keyframe."""
        features, points, camera = self._keyframes[self.keyframe_of_view[index]]
        return Keyframe(features[:count], points[:count], camera)

    def cells(self, view: QueryView, index: int) -> Correspondences:
        """The cheapest match with a mapping view: by the query's cells, so that no keypoint is detected."""
        centres, described = view.salient_cells
        features, points, _ = self.of_view(index, _FIRST_LOOK)
        stored, own = mutual_nearest(features, described).T
        return isotropic(centres[own], points[stored].astype(float), _CELL_SIGMA)

    def nearest(
        self, view: QueryView, keyframes: Sequence[int], count: int | None = None
    ) -> list[KeypointMatches]:
        """Mutual nearest neighbours of the `count` strongest keypoints, less those that others contradict."""
        pixels, stored = view.keypoint_pixels[:count], self._landmarks
        partners = supported_matches(
            view.descriptors[:count], pixels, view.pinhole, [self._keyframes[each] for each in keyframes]
        )
        rows, own = np.divmod(matched := np.flatnonzero(partners >= 0), max(1, len(pixels)))
        of_match = np.array(keyframes, int)[rows]
        flat = of_match * stored.points.shape[1] + partners.take(matched)
        points = stored.points.reshape(-1, 3).take(flat, 0).astype(float)
        sigmas = stored.depth_sigmas.take(flat)
        slack = (points - self._centres.take(of_match, 0)) * sigmas.astype(float)[:, None]
        fields = own, pixels.take(own, 0), points, slack, sigmas != GUESSED_SIGMA
        return [
            KeypointMatches(*(field[start:end] for field in fields))
            for start, end in pairwise(rows.searchsorted(np.arange(len(keyframes) + 1)).tolist())
        ]

    def recognised(self, view: QueryView, camera: PosedCamera) -> float:
        """How many more landmarks than by chance resemble the image's dense features just where they fall.

        It needs no keypoint there, so it tells a true pose from a false one where few are detected twice.
        """
        keyframes, lens = self.seeing(camera, _RECOGNISED_KEYFRAMES), camera.pinhole
        pixels = camera.project(np.concatenate([np.zeros((0, 3)), *map(self.points, keyframes)]))
        inside = np.flatnonzero(((pixels > 0) & (pixels < (lens.width, lens.height))).all(1))
        if len(inside) < 1 / _BY_CHANCE:
            return 0.0
        step = len(inside) // _RECOGNISED + 1
        seen = view.features_at(pixels[inside[::step]])
        stored = torch.cat(list(map(self.features, keyframes)))[inside[::step]].float()
        elsewhere = seen[:: max(1, len(seen) // _ELSEWHERE)]
        preferred = (stored @ elsewhere.T > 1.0001 * (stored * seen).sum(1, keepdim=True)).sum(1)
        return step * max(0.0, int((preferred <= _BY_CHANCE * len(elsewhere)).sum()) - _BY_CHANCE * len(seen))

    def features(self, keyframe: int) -> Tensor:
        """(M, C) int8, as stored."""
        return self._keyframes[keyframe].features

    def points(self, keyframe: int) -> np.ndarray:
        return self._keyframes[keyframe].points.astype(float)


def _directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K, P, 3) of unit length, and the (K, P) lengths."""
    lengths = np.sqrt(np.einsum("kpi,kpi->kp", vectors, vectors)) + 1e-9
    return vectors / lengths[..., None], lengths

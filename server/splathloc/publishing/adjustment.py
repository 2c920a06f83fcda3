"""Makes poses that were found one by one agree with each other, as training needs them to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.sparse import coo_array, eye_array, kron, vstack
from scipy.spatial.transform import Rotation

from splathloc.captures.capture import PosedPhoto
from splathloc.geometry.pose import Pose, separation
from splathloc.mapping.views import rectified
from splathloc.networks.interfaces import Keypoints
from splathloc.networks.stack import load_sparse_matcher, networks_of_map
from splathloc.progress import track
from splathloc.scenes.manifest import SceneInfo

_SIDE, _KEYPOINTS = 1024, 1024
_STEPS = 1, 2, 5  # along the walk, between the photos of a pair
_APART = 0.6, 45.0  # scene depths or degrees, beyond which a pair is not matched
_KEPT = 150  # matches of a pair
_SIGMA = 1.0  # pixels
_LOSS_SCALES = 8.0, 2.0  # standard deviations


def adjusted(
    photos: Sequence[PosedPhoto],
    covariances: np.ndarray,
    info: SceneInfo,
    device: torch.device,
    weights: Path | None,
) -> list[PosedPhoto]:
    """Minimises the epipolar error of neighbours' matches, with each (6, 6) covariance as a pose's prior.

    `photos` are in the order of the walk.
    """
    matches = list(_matched(photos, info, device, weights))
    if not matches:
        return list(photos)
    pairs, rays, focals = (np.concatenate(each) for each in zip(*matches, strict=True))
    start = np.array([photo.camera_from_world.inverse().matrix[:3] for photo in photos])
    roots = np.linalg.cholesky(covariances)

    def poses(whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.einsum("nij,nj->ni", roots, whitened.reshape(-1, 6))
        return Rotation.from_rotvec(steps[:, 3:]).as_matrix() @ start[..., :3], steps[:, :3]

    def residuals(whitened: np.ndarray) -> np.ndarray:
        rotations, shifts = poses(whitened)
        a, b = np.einsum("mkij,mkj->kmi", rotations[pairs], rays)
        baseline = np.diff(start[pairs, :, 3], axis=1)[:, 0] + np.diff(shifts[pairs], axis=1)[:, 0]
        normals = np.cross(a, baseline), np.cross(b, baseline)
        sampson = np.sum(normals[0] * b, 1) / np.linalg.norm(np.hstack(normals), axis=1).clip(1e-30)
        return np.r_[sampson * focals / _SIGMA, whitened]

    seen = coo_array(
        (np.ones(pairs.size), (np.arange(len(pairs)).repeat(2), pairs.ravel())), (len(pairs), len(photos))
    )
    sparsity, solution = (
        vstack([kron(seen, np.ones((1, 6))), eye_array(6 * len(photos))]),
        np.zeros(6 * len(photos)),
    )
    for scale in _LOSS_SCALES:
        solution = least_squares(
            residuals, solution, jac_sparsity=sparsity, loss="cauchy", f_scale=scale, max_nfev=40
        ).x
    rotations, shifts = poses(solution)
    return [
        replace(photo, camera_from_world=Pose(rotation, centre).inverse())
        for photo, rotation, centre in zip(photos, rotations, start[..., 3] + shifts, strict=True)
    ]


def _matched(
    photos: Sequence[PosedPhoto], info: SceneInfo, device: torch.device, weights: Path | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For the M matches of each pair: (M, 2) photos, (M, 2, 3) unit rays, and (M,) focal lengths."""
    encoder = networks_of_map(info.networks, device, weights).encoder
    matcher = load_sparse_matcher(info.networks.encoder, device, weights)

    @lru_cache(maxsize=2 * max(_STEPS))
    def detected(index: int) -> tuple[Keypoints, np.ndarray, float]:
        pixels, pinhole = rectified(photos[index], _SIDE)
        found = encoder.keypoints(encoder.encode(pixels.image(device)[None])[0], _KEYPOINTS)
        rays = pinhole.lift(found.pixels.double().cpu().numpy(), np.ones(len(found.pixels)))
        return found, rays / np.linalg.norm(rays, axis=1, keepdims=True), pinhole.fx

    for a in track(range(len(photos)), "Adjusting poses"):
        for b in (a + step for step in _STEPS if a + step < len(photos)):
            distance, degrees = separation(photos[a].camera_from_world, photos[b].camera_from_world)
            if distance < _APART[0] * info.scale and degrees < _APART[1]:
                (first, own_rays, focal), (second, other_rays, _) = detected(a), detected(b)
                found = matcher.pairs(first, second)
                own, other = found[:: len(found) // _KEPT + 1].T
                if len(own):
                    rays = np.stack([own_rays[own], other_rays[other]], 1)
                    yield np.tile([a, b], (len(own), 1)), rays, np.full(len(own), focal)

"""Each keyframe's keypoints, with their descriptors and their places in the map."""

from functools import lru_cache

import numpy as np
import torch

from splathloc.mapping.depth.stereo import DepthGrid, choose_sources
from splathloc.mapping.depth.triangulation import Depths
from splathloc.mapping.indexing.pose_misfit import pose_misfit, resections
from splathloc.mapping.indexing.tracks import DetectedView, triangulate_keypoints
from splathloc.mapping.training.feature_field import stored_encoding
from splathloc.mapping.training_set import TrainingSet
from splathloc.mapping.views import MappingView
from splathloc.networks.interfaces import Encoder
from splathloc.scenes.manifest import PoseMisfit
from splathloc.scenes.scene_map import GUESSED_SIGMA, LANDMARK_STEPS, Landmarks
from splathloc.splats.backends import renderer_for
from splathloc.splats.gaussians import Gaussians
from splathloc.threads import in_parallel

_DETECTED, _KEPT = 2048, 1024
_AT_ONCE = 4  # keyframes. Each holds a render, and part of its work holds the interpreter lock


def find_landmarks(
    gaussians: Gaussians, training_set: TrainingSet, encoder: Encoder
) -> tuple[Landmarks, PoseMisfit | None]:
    """Triangulated keypoints come first: what no second photo shows is often sky, or a passer-by."""
    keyframes, device = training_set.keyframes, gaussians.means.device
    detected = lru_cache(maxsize=48)(lambda index: _detected(keyframes[index], encoder, device))
    points = np.zeros((len(keyframes), _KEPT, 3), np.float32)
    features = np.zeros((len(keyframes), _KEPT, encoder.channels), np.int8)
    sigmas = np.zeros((len(keyframes), _KEPT), np.float16)
    sources_of = choose_sources(keyframes, training_set.depths)

    def place(index: int) -> list[np.ndarray]:
        own, sources = detected(index), list(map(detected, sources_of[index]))
        if not len(own.pixels):
            return []
        tracks = triangulate_keypoints(own, sources, _rendered_inverse_depths(gaussians, own))
        kept, unseen, grid = np.flatnonzero(tracks.inverse > 0), tracks.sightings == 0, DepthGrid.of(own.view)
        guessed = unseen & (grid is not None and ~grid.measured_near(own.pixels))
        kept = kept[np.lexsort((guessed[kept], unseen[kept]))][:_KEPT]
        points[index, : len(kept)] = Depths(own.pixels[kept], 1 / tracks.inverse[kept]).points(own.view)
        features[index, : len(kept)] = (
            (own.descriptors.numpy()[kept] * LANDMARK_STEPS).round().clip(-127, 127)
        )
        sigmas[index, : len(kept)] = np.where(guessed, GUESSED_SIGMA, tracks.sigmas)[kept]
        return resections(own, sources, tracks)

    moves = in_parallel(place, range(len(keyframes)), "Placing landmarks", _AT_ONCE)
    landmarks = Landmarks(
        points,
        torch.from_numpy(features),
        training_set.keyframe_of_view.astype(np.int32),
        np.array([view.index for view in keyframes], np.int32),
        sigmas,
        np.zeros(len(keyframes), np.int32),  # they are counted against these landmarks
    )
    return landmarks, pose_misfit([move for own in moves for move in own])


def _detected(view: MappingView, encoder: Encoder, device: torch.device) -> DetectedView:
    keypoints, keep = encoder.keypoints(stored_encoding(view, device), _DETECTED), view.pixels().keep
    pixels, descriptors = keypoints.pixels.double().cpu().numpy(), keypoints.descriptors.cpu()
    x, y = pixels.astype(int).T
    shown = np.ones(len(pixels), bool) if keep is None else keep[y, x] > 0
    return DetectedView(view, pixels[shown], descriptors[torch.from_numpy(shown)].contiguous())


def _rendered_inverse_depths(gaussians: Gaussians, own: DetectedView) -> np.ndarray:
    render = renderer_for(gaussians.means.device).render(gaussians, own.view.viewpoint)
    x, y = own.pixels.astype(int).T
    depth, alpha = (plane.cpu().numpy()[y, x] for plane in (render.depth, render.alpha))
    return (alpha > 0.5) / depth.clip(1e-6).astype(float)

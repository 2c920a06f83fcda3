"""RootSIFT (Arandjelovic and Zisserman, 2012), with OpenCV."""

from typing import NamedTuple

import cv2
import numpy as np


class Sift(NamedTuple):
    pixels: np.ndarray  # (K, 2) xy, strongest first
    angles: np.ndarray  # (K,) degrees
    descriptors: np.ndarray  # (K, 128) float16, of unit length


def root_sift(grey: np.ndarray, mask: np.ndarray | None, count: int) -> Sift:
    """Nothing is detected where `mask` is 0."""
    detector = cv2.SIFT_create(count, contrastThreshold=0.01, enable_precise_upscale=True)
    keypoints, histograms = detector.detectAndCompute(grey, mask)
    if histograms is None:
        histograms = np.zeros((0, 128))
    order = np.argsort([-keypoint.response for keypoint in keypoints], kind="stable")
    descriptors = np.sqrt(histograms / histograms.sum(1, keepdims=True).clip(1)).astype(np.float16)
    frames = np.reshape([(*keypoint.pt, keypoint.angle) for keypoint in keypoints], (-1, 3))[order]
    return Sift(frames[:, :2] + 0.5, frames[:, 2], descriptors[order])

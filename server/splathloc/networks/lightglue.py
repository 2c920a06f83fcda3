"""LightGlue (Lindenberger et al., 2023), as kornia carries it."""

import re
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from kornia.feature import LightGlue
from torch import Tensor

from splathloc.networks.interfaces import Keypoints, Matches
from splathloc.networks.weights import Weights, load_strictly

_UNUSED = re.compile(r"log_assignment\.\d+\.r")


class LightGlueMatcher:
    """Without an architecture, the full model that was trained for SuperPoint."""

    def __init__(self, weights: Weights, device: torch.device, **architecture: float) -> None:
        net = LightGlue(None, mp=device.type == "cuda", **architecture)  # given a name, it would download
        # The published files name their layers as LightGlue's first release did.
        state = {re.sub(r"^(\w+_attn)\.(\d+)", r"transformers.\2.\1", k): v for k, v in weights.state.items()}
        # They also hold a scalar for each assignment head, which LightGlue itself ignores.
        state = {key: tensor for key, tensor in state.items() if not _UNUSED.fullmatch(key)}
        state.setdefault("confidence_thresholds", net.confidence_thresholds)
        self._net = load_strictly(net, replace(weights, state=state), device)
        if device.type == "cuda":
            # cuDNN builds a graph for each sequence length, and these change with every pair and every
            # layer. torch has only a switch for the whole process: `sdpa_kernel` would race between threads.
            torch.backends.cuda.enable_cudnn_sdp(False)

    @classmethod
    def lighterglue(cls, weights: Weights, device: torch.device) -> Self:
        """The small model trained for XFeat. Its file also holds the extractor."""
        own = {k.removeprefix("matcher."): v for k, v in weights.state.items() if k.startswith("matcher.")}
        sizes = {"input_dim": 64, "descriptor_dim": 96, "n_layers": 6, "num_heads": 1}
        # Stopping early would halve the time, and lose up to half the matches of a photo taken at night.
        return cls(replace(weights, state=own), device, **sizes, depth_confidence=-1, width_confidence=0.95)

    @torch.inference_mode()
    def pairs(self, first: Keypoints, second: Keypoints) -> np.ndarray:
        if min(len(first.pixels), len(second.pixels)) < 2:
            return np.zeros((0, 2), int)
        partners = (
            self._net({"image0": _as_input(first), "image1": _as_input(second)})["matches0"][0].cpu().numpy()
        )
        return np.c_[np.arange(len(partners)), partners][partners >= 0]

    def match(self, query: Keypoints, render: Keypoints) -> Matches:
        return Matches.of_pairs(query, render, self.pairs(query, render))


def _as_input(keypoints: Keypoints) -> dict[str, Tensor]:
    return {
        "keypoints": keypoints.pixels[None] - 0.5,
        "descriptors": keypoints.descriptors[None],
        "image_size": keypoints.pixels.new_tensor([keypoints.size]),
    }

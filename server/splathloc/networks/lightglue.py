"""LightGlue (Lindenberger et al., 2023), as kornia carries it."""

import re
from collections.abc import Sequence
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

    def pairs(self, first: Keypoints, second: Keypoints) -> np.ndarray:
        return self.pairs_with_each(first, [second])[0]

    @torch.inference_mode()
    def pairs_with_each(self, first: Keypoints, others: Sequence[Keypoints]) -> list[np.ndarray]:
        """Those with equally many keypoints form a batch.

        Where kornia prunes keypoints, as it always does on a CPU, it takes a batch's pairs one at a time.
        That is quicker there than a batch without pruning.
        """
        found, counts = [np.zeros((0, 2), int)] * len(others), [len(each.pixels) for each in others]
        for count in set(counts):
            if min(len(first.pixels), count) < 2:
                continue
            batch = [index for index, own in enumerate(counts) if own == count]
            images = _as_input([first] * len(batch)), _as_input([others[index] for index in batch])
            partners = self._net({"image0": images[0], "image1": images[1]})["matches0"].cpu().numpy()
            for index, own in zip(batch, partners, strict=True):
                found[index] = np.c_[np.arange(len(own)), own][own >= 0]
        return found

    def match(self, query: Keypoints, render: Keypoints) -> Matches:
        return Matches.of_pairs(query, render, self.pairs(query, render))


def _as_input(batch: Sequence[Keypoints]) -> dict[str, Tensor]:
    return {
        "keypoints": torch.stack([each.pixels for each in batch]) - 0.5,
        "descriptors": torch.stack([each.descriptors for each in batch]),
        "image_size": batch[0].pixels.new_tensor([each.size for each in batch]),
    }

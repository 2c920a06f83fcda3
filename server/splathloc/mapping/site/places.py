"""The site's one vocabulary, and place descriptors at its one scale: a query is encoded once to rank all."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.mapping.block import BlockJob
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.views import rectified
from splathloc.networks.interfaces import halved
from splathloc.networks.stack import Networks
from splathloc.progress import track

_PHOTOS, _FEATURES = 200, 200  # for the vocabulary; of each photo
_SAME_SCALE = math.log(1.2)
_MAX_SIDE = 2048


def fit_vocabulary(
    capture: Capture, networks: Networks, settings: BuildSettings, device: torch.device
) -> Tensor:
    random, sample = np.random.default_rng(settings.seed), []
    for photo in track(capture.sample(_PHOTOS), "Fitting the vocabulary"):
        pixels = rectified(photo, settings.max_side)[0]
        features = networks.encoder.encode(pixels.image(device)[None])[0].features
        kept = features[torch.from_numpy(pixels.kept_cells())]
        sample.append(kept[random.permutation(len(kept))[:_FEATURES]])
    return networks.place.fit(torch.cat(sample), settings.seed)


def at_one_scale(focal: float, other: float) -> bool:
    """Whether descriptors of images with these focal lengths can be compared."""
    return abs(math.log(focal / other)) < _SAME_SCALE


def describe_zoomed(
    photos: Sequence[PosedPhoto], zoom: float, networks: Networks, job: BlockJob
) -> tuple[Tensor, Tensor]:
    """(V, D) of the training images resized by `zoom`, and of those at half size."""
    assert job.vocabulary is not None
    vocabulary, full, half = job.vocabulary.to(job.device), [], []
    for photo in photos:
        image = rectified(photo, job.settings.max_side)[0].image(job.device)[None]
        factor = min(zoom, _MAX_SIDE / max(image.shape))
        image = F.interpolate(image, scale_factor=factor, mode="bilinear", antialias=factor < 1)
        (encoding,) = networks.encoder.encode(image)
        full.append(networks.place.describe([encoding], vocabulary))
        half.append(networks.place.describe([halved(encoding, networks.encoder)], vocabulary))
    return torch.cat(full).cpu(), torch.cat(half).cpu()

"""Features between the centres of cells."""

import torch
import torch.nn.functional as F
from torch import Tensor

from splathloc.kernels.keypoints import sample_descriptors

_CUBIC = -0.75  # the parameter of the kernel that torch interpolates with


def sampled(features: Tensor, positions: Tensor) -> Tensor:
    """(K, C) of unit length, from (h, w, C) at (K, 2) xy in cells."""
    if features.device.type == "cpu":
        return torch.from_numpy(sample_descriptors(features.contiguous().numpy(), positions.numpy()))
    return F.normalize(bicubic(features, positions.to(features.device)), dim=1)


def bicubic(features: Tensor, positions: Tensor) -> Tensor:
    """(K, C) from (h, w, C) at (K, 2) xy. It is `grid_sample`, which is slow with the channels last."""
    rows, columns = features.shape[:2]
    cells = (positions - 0.5).floor()[..., None] + torch.arange(-1, 3, device=positions.device)  # (K, 2, 4)
    gaps = (cells + 0.5 - positions[..., None]).abs()
    near, far = ((_CUBIC + 2) * gaps - (_CUBIC + 3)) * gaps * gaps + 1, _CUBIC * (gaps - 1) * (gaps - 2) ** 2
    weights, x, y = torch.where(gaps <= 1, near, far), cells[:, 0], cells[:, 1]
    along_x, along_y = weights[:, 0] * ((x >= 0) & (x < columns)), weights[:, 1] * ((y >= 0) & (y < rows))
    taps = y.clamp(0, rows - 1).long()[:, :, None] * columns + x.clamp(0, columns - 1).long()[:, None]
    products = (along_y[:, :, None] * along_x[:, None]).flatten(1)
    return F.embedding_bag(taps.flatten(1), features.flatten(0, 1), mode="sum", per_sample_weights=products)

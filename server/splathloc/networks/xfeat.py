"""XFeat (Potje et al., 2024): kornia's model, arranged for inference."""

import numpy as np
import torch
import torch.nn.functional as F
from kornia.feature.xfeat import BasicLayer, XFeatModel
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from splathloc.networks.interfaces import Encoding, Keypoints, Matches
from splathloc.networks.sampling import bicubic
from splathloc.splats.renderer import CELL

STRIDE = 32  # of its deepest block
KEYPOINT_THRESHOLD = 0.05
_REFINER_CONFIDENCE = 0.25


def _published_model(state: dict[str, Tensor]) -> XFeatModel:
    model = XFeatModel().eval().requires_grad_(False)
    model.load_state_dict(state)
    return model


def folded_model(state: dict[str, Tensor]) -> XFeatModel:
    """Without the fine matcher, and with each batch norm folded into its convolution."""
    model = _published_model(state)
    del model.fine_matcher
    for module in model.modules():
        if isinstance(module, BasicLayer):
            convolution, norm, relu = module.layer
            module.layer = nn.Sequential(fuse_conv_bn_eval(convolution, norm), relu)
    return model


class XFeatEncoder:
    """In floating point. Tensors are channels-last, and the keypoint head runs only on demand."""

    channels = 64
    pair_side: int | None = None

    def __init__(self, state: dict[str, Tensor], device: torch.device) -> None:
        self._dtype = torch.float16 if device.type == "cuda" else torch.float32
        self._net = folded_model(state).to(device, self._dtype, memory_format=torch.channels_last)

    def _standardised(self, images: Tensor) -> Tensor:
        """(B, 3, H, W) -> (B, 1, H', W') grey with zero mean and unit variance, padded to the stride."""
        grey = images.sum(1, keepdim=True)
        # Row by row, so that the rounding does not depend on the number of threads.
        grey -= grey.mean(3, keepdim=True).mean(2, keepdim=True)
        grey *= ((grey * grey).mean(3, keepdim=True).mean(2, keepdim=True) + 9e-5).rsqrt()
        padding = 0, -grey.shape[3] % STRIDE, 0, -grey.shape[2] % STRIDE
        return F.pad(grey, padding, mode="replicate") if any(padding) else grey

    def _cast(self, planes: Tensor) -> Tensor:
        """In the network's type, with channels-last strides even where there is one channel."""
        return torch.empty_like(planes, dtype=self._dtype, memory_format=torch.channels_last).copy_(planes)

    @torch.no_grad()
    def dense(self, images: Tensor) -> Tensor:
        """(B, 3, H, W) -> (B, C, h, w) features, not normalised."""
        net, grey = self._net, self._standardised(images)
        strips = grey.unflatten(2, (-1, 4)).sum(3)  # much quicker than the model's AvgPool2d
        quarter = strips.unflatten(3, (-1, 4)) @ grey.new_full((4,), 1 / 16)
        eighth = net.block3(net.block2(net.block1(self._cast(grey)).add_(net.skip1[1](self._cast(quarter)))))
        sixteenth = net.block4(eighth)
        for deeper in (sixteenth, net.block5(sixteenth)):
            eighth += F.interpolate(deeper, eighth.shape[2:], mode="bilinear")
        rows, columns = (-(-side // CELL) for side in images.shape[2:])
        return net.block_fusion(eighth)[..., :rows, :columns]

    @torch.no_grad()
    def encode(self, images: Tensor) -> list[Encoding]:
        dense = self.dense(images)
        saliency = self._net.heatmap_head[:3](dense)[:, 0].float().sigmoid()
        return list(map(Encoding, images, F.normalize(dense.permute(0, 2, 3, 1).float(), dim=-1), saliency))

    @torch.no_grad()
    def keypoints(self, encoding: Encoding, count: int) -> Keypoints:
        logits = self._net.keypoint_head(
            self._cast(F.pixel_unshuffle(self._standardised(encoding.image[None]), CELL))
        )
        rows, columns = encoding.saliency.shape
        return strongest_keypoints(logits[0, :, :rows, :columns].permute(1, 2, 0).float(), encoding, count)


def strongest_keypoints(logits: Tensor, encoding: Encoding, count: int) -> Keypoints:
    """`logits` are (h, w, 65): for each pixel of a cell, and for none.

    A cell has one descriptor, so a second keypoint in it would add little.
    """
    (height, width), columns = encoding.image.shape[1:], logits.shape[1]
    shares = logits.flatten(0, 1).softmax(1)[:, :-1]
    heat = shares.amax(1)
    scores = heat * encoding.saliency.flatten() * (heat > KEYPOINT_THRESHOLD)
    strongest, cells = scores.topk(min(count, len(scores)))
    offsets = shares[cells].argmax(1)
    x, y = cells % columns * CELL + offsets % CELL, cells // columns * CELL + offsets // CELL
    pixels = torch.stack([x, y], 1)[(strongest > 0) & (x < width) & (y < height)] + 0.5
    return Keypoints(pixels, F.normalize(bicubic(encoding.features, pixels / CELL), dim=1), (width, height))


class XFeatRefiner:
    """XFeat's learned fine stage: where, in the query's cell, a fixed pixel of the render's cell lies."""

    def __init__(self, state: dict[str, Tensor], device: torch.device) -> None:
        self._encoder = XFeatEncoder(state, device)
        self._head = _published_model(state).fine_matcher.to(device)

    @torch.no_grad()
    def refine(self, query: Encoding, render: Tensor, coarse: Matches) -> Matches:
        described = []
        pair = self._encoder.dense(torch.stack([query.image, render]))
        for dense, centres in zip(pair, (coarse.in_query, coarse.in_render), strict=True):
            x, y = torch.from_numpy(centres // CELL).long().to(render.device).T
            described.append(dense[:, y, x].T.float())
        heat = (3 * self._head(torch.cat(described, 1))).softmax(1).view(-1, CELL, CELL).cpu().numpy()
        # The published head puts "no displacement" at pixel 3 of a cell, whose centre is at 4.
        bins = np.arange(CELL) - 3.5
        offsets = np.stack([heat.sum(1) @ bins, heat.sum(2) @ bins], 1)
        sure = heat.max((1, 2), initial=0) > _REFINER_CONFIDENCE
        return Matches((coarse.in_query + offsets)[sure], coarse.in_render[sure] - 0.5)

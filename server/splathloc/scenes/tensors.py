"""The tensors of a stored map: compact on disk, checked on the way back."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from splathloc.networks.settings import ENCODER_CHANNELS, MIXVPR_SIZE, NetworkRecord
from splathloc.scenes.keypoint_counts import SYMMETRIC
from splathloc.scenes.look_alikes import find_twins
from splathloc.scenes.manifest import Block
from splathloc.scenes.scene_map import Landmarks, SceneMap, Twins, Views
from splathloc.splats.gaussians import Gaussians

# name -> type and shape. A letter is a size that must agree wherever it stands.
Layout = dict[str, tuple[torch.dtype, tuple[int | str, ...]]]
_FORMAT_1: Layout = {
    "gaussians.means": (torch.float32, ("N", 3)),
    "gaussians.quats": (torch.float16, ("N", 4)),
    "gaussians.log_scales": (torch.float16, ("N", 3)),
    "gaussians.opacity_logits": (torch.float16, ("N",)),
    "gaussians.sh": (torch.float16, ("N", "K", 3)),
    "gaussians.features": (torch.int8, ("N", "F")),
    "gaussians.feature_steps": (torch.float16, ("N",)),
    "decoder": (torch.float32, ("C", "F", 3, 3)),
    "vocabulary": (torch.float32, ("W", "C")),
    "views.camera_from_map": (torch.float64, ("V", 3, 4)),
    "views.depths": (torch.float64, ("V", 2)),
    "views.descriptors": (torch.float16, ("V", "D")),
    "landmarks.points": (torch.float32, ("L", "M", 3)),
    "landmarks.features": (torch.int8, ("L", "M", "C")),
    "landmarks.keyframe_of_view": (torch.int32, ("V",)),
}
_SINCE_FORMAT_2: Layout = {
    "views.half_size_descriptors": (torch.float16, ("H", "D")),
    "landmarks.view_of_keyframe": (torch.int32, ("L",)),
    "landmarks.depth_sigmas": (torch.float16, ("L", "M")),
}
_TWINS: Layout = {
    "twins.keyframes": (torch.int32, ("T",)),
    "twins.camera_from_map": (torch.float64, ("T", 3, 4)),
}
_SYMMETRY: Layout = {"landmarks.mirror_inliers": (torch.int32, ("L",))}
_FORMAT_2 = _FORMAT_1 | _SINCE_FORMAT_2  # of which a map may lack either group above
_RENDERED_DEPTH_SIGMA = 0.03  # format 1 took every landmark's depth from the splats


def pack(scene: SceneMap) -> dict[str, Tensor]:
    gaussians = scene.gaussians.map(lambda tensor: tensor.detach().cpu()).in_spatial_order()
    steps = (gaussians.features.abs().amax(1) / 127).clamp(min=1e-4).half().float()
    landmarks = scene.landmarks or Landmarks(
        np.zeros((0, 0, 3)),
        torch.zeros(0, 0, len(scene.decoder)),
        np.zeros(len(scene.views)),
        np.zeros(0),
        np.zeros((0, 0)),
        np.zeros(0),
    )
    tensors = {f"gaussians.{name}": tensor for name, tensor in gaussians.tensors().items()} | {
        "gaussians.quats": F.normalize(gaussians.quats, dim=1),
        "gaussians.features": (gaussians.features / steps[:, None]).round().clamp(-127, 127),
        "gaussians.feature_steps": steps,
        "decoder": scene.decoder,
        "vocabulary": scene.vocabulary.reshape(-1, len(scene.decoder)),
        "views.camera_from_map": torch.from_numpy(scene.views.camera_from_map),
        "views.depths": torch.from_numpy(scene.views.depths),
        "views.descriptors": scene.views.descriptors,
        "landmarks.points": torch.from_numpy(landmarks.points),
        "landmarks.features": landmarks.features,
        "landmarks.keyframe_of_view": torch.from_numpy(landmarks.keyframe_of_view),
        "views.half_size_descriptors": scene.views.half_size_descriptors,
        "landmarks.view_of_keyframe": torch.from_numpy(landmarks.view_of_keyframe),
        "landmarks.depth_sigmas": torch.from_numpy(landmarks.depth_sigmas),
        "landmarks.mirror_inliers": torch.from_numpy(landmarks.mirror_inliers),
        **{f"twins.{name}": torch.from_numpy(array) for name, array in vars(landmarks.twins).items()},
    }
    return as_stored(tensors, _FORMAT_2 | _TWINS | _SYMMETRY)


def _optional(tensors: dict[str, Tensor]) -> Layout:
    """The optional groups of which they hold any."""
    groups = (group for group in (_TWINS, _SYMMETRY) if group.keys() & tensors.keys())
    return {name: form for group in groups for name, form in group.items()}


def as_stored(tensors: dict[str, Tensor], layout: Layout) -> dict[str, Tensor]:
    """Copies, since safetensors refuses two names for one tensor."""
    return {
        name: tensors[name].detach().to("cpu", dtype, copy=True).contiguous()
        for name, (dtype, _) in layout.items()
    }


def unpack(tensors: dict[str, Tensor], block: Block, version: str) -> SceneMap:
    """What an older map lacks is filled in here. Raises ValueError for tensors that no build writes."""
    expected = block.gaussians, len(block.views), block.scene.networks
    if block.format_version == 1:
        check(tensors, *expected, _FORMAT_1)
        tensors = tensors | _added_to_format_1(tensors)
    check(tensors, *expected)
    stored = {
        name.removeprefix("gaussians."): tensor.float()
        for name, tensor in tensors.items()
        if name.startswith("gaussians.")
    }
    stored["features"] *= stored.pop("feature_steps")[:, None]
    views = Views(
        block.views,
        tensors["views.camera_from_map"].numpy(),
        tensors["views.depths"].numpy(),
        tensors["views.descriptors"],
        half_size
        if len(half_size := tensors["views.half_size_descriptors"])
        else tensors["views.descriptors"],
    )
    landmarks = Landmarks(
        points := tensors["landmarks.points"].numpy(),
        tensors["landmarks.features"],
        tensors["landmarks.keyframe_of_view"].numpy(),
        tensors["landmarks.view_of_keyframe"].numpy(),
        tensors["landmarks.depth_sigmas"].numpy(),
        # Just short of symmetric, so that only a very clear pose is not compared with its mirror image.
        tensors.get("landmarks.mirror_inliers", torch.full((len(points),), SYMMETRIC - 1)).numpy(),
    )
    stored_twins = [tensors[name].numpy() for name in _TWINS if name in tensors]
    twins = Twins(*stored_twins) if stored_twins else find_twins(landmarks, views, block.scene.focal)
    return SceneMap(
        block.scene,
        Gaussians(**stored),
        tensors["decoder"],
        tensors["vocabulary"],
        views,
        replace(landmarks, twins=twins) if points.size else None,
        version,
    )


def _added_to_format_1(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Format 1 does not say which view a keyframe is. Any view that shares it is near enough."""
    shape, keyframes = tensors["landmarks.points"].shape[:2], tensors["landmarks.keyframe_of_view"]
    members = ((keyframes == keyframe).nonzero()[:, 0].tolist() or [0] for keyframe in range(shape[0]))
    return {
        "views.half_size_descriptors": tensors["views.descriptors"][:0],
        "landmarks.view_of_keyframe": torch.tensor(
            [each[len(each) // 2] for each in members], dtype=torch.int32
        ),
        "landmarks.depth_sigmas": torch.full(shape, _RENDERED_DEPTH_SIGMA, dtype=torch.float16),
    }


def check(
    tensors: dict[str, Tensor],
    gaussians: int,
    views: int,
    networks: NetworkRecord,
    layout: Layout = _FORMAT_2,
) -> None:
    optional = _optional(tensors) if layout is _FORMAT_2 else {}
    sizes = sizes_of(tensors, layout | optional, networks, N=gaussians, V=views)
    if sizes["K"] not in (1, 4, 9, 16) or not all(sizes[axis] for axis in "NF"):
        raise ValueError(f"its sizes are impossible: {sizes}")
    check_indices(tensors, "landmarks.keyframe_of_view", max(1, sizes["L"]))
    if "twins.keyframes" in optional:
        check_indices(tensors, "twins.keyframes", sizes["L"])
    if layout is _FORMAT_2:
        check_indices(tensors, "landmarks.view_of_keyframe", views)
        if sizes["H"] not in (0, views):
            raise ValueError("its half-size descriptors do not belong to its views")


def sizes_of(
    tensors: dict[str, Tensor], layout: Layout, networks: NetworkRecord, **known: int
) -> dict[str, int]:
    """The letters' values, after the checks that a block and a site's index have in common."""
    if tensors.keys() != layout.keys():
        raise ValueError(f"tensors {sorted(tensors.keys() ^ layout.keys())} are missing or unknown")
    sizes = dict(known)
    for name, (dtype, shape) in layout.items():
        tensor = tensors[name]
        expected = [
            sizes.setdefault(axis, size) if isinstance(axis, str) else axis
            for axis, size in zip(shape, tensor.shape, strict=False)
        ]
        if tensor.dtype != dtype or tensor.ndim != len(shape) or list(tensor.shape) != expected:
            raise ValueError(f"{name} is {tensor.dtype} of shape {tuple(tensor.shape)}")
        if not tensor.isfinite().all():
            raise ValueError(f"{name} holds numbers that are not finite")
        if name.endswith(".camera_from_map"):
            rotations = tensor[..., :3].numpy()
            if not np.allclose(rotations @ rotations.transpose(0, 2, 1), np.eye(3), atol=1e-3):
                raise ValueError(f"{name} holds a pose that is not rigid")
    # Another package's network may have any size.
    channels = ENCODER_CHANNELS.get(networks.encoder, sizes["C"])
    described = {"vlad": sizes["W"] * channels, "mixvpr": MIXVPR_SIZE}.get(networks.place, sizes["D"])
    if (sizes["C"], sizes["D"]) != (channels, described) or not all(sizes[axis] for axis in "CVD"):
        raise ValueError(f"its sizes are impossible: {sizes}")
    if (tensors["views.depths"] <= 0).any():
        raise ValueError("views.depths holds a depth that is not positive")
    return sizes


def check_indices(tensors: dict[str, Tensor], name: str, count: int) -> None:
    if ((tensors[name] < 0) | (tensors[name] >= count)).any():
        raise ValueError(f"{name} holds an index that is not below {count}")

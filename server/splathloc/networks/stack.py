"""Loads networks by name. Each is loaded once for a device and shared by every map that uses it."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from splathloc.errors import InputError, MapError
from splathloc.kernels import loader as kernels
from splathloc.networks import weights as files
from splathloc.networks.interfaces import Encoder, FineMatcher, PlaceDescriptor, SparseMatcher
from splathloc.networks.plugins import load_plugin
from splathloc.networks.settings import OWN, EncoderName, Kind, NetworkRecord, PlaceName
from splathloc.networks.vlad import Vlad

CHECKPOINTS = {
    "xfeat": files.XFEAT,
    "superpoint": files.SUPERPOINT,
    "mixvpr": files.MIXVPR,
    "xfeat matcher": files.LIGHTERGLUE,
    "superpoint matcher": files.LIGHTGLUE,
    "xfeat refiner": files.XFEAT,
    "jamma refiner": files.JAMMA,
    "efficientloftr refiner": files.EFFICIENTLOFTR,
}
_loaded: dict[tuple[object, ...], tuple[Any, dict[str, str]]] = {}
_loading = threading.Lock()  # maps that load at the same moment must not make a copy each


@dataclass(frozen=True)
class Networks:
    """Those whose output a map holds."""

    encoder: Encoder
    place: PlaceDescriptor
    record: NetworkRecord


def load_networks(
    encoder: EncoderName, place: PlaceName, device: torch.device, folder: Path | None
) -> Networks:
    encoding, digests = _load_named("encoders", encoder, encoder, device, folder)
    describing, more = (
        (Vlad(), {}) if place == "vlad" else _load_named("place_descriptors", place, place, device, folder)
    )
    return Networks(encoding, describing, NetworkRecord(encoder=encoder, place=place, weights=digests | more))


def networks_of_map(record: NetworkRecord, device: torch.device, folder: Path | None) -> Networks:
    """The networks that a map was built with. Other weights would give features that match nothing."""
    networks = load_networks(record.encoder, record.place, device, folder)
    found = networks.record.weights
    for name in sorted(found.keys() | record.weights.keys()):
        if (own := record.weights.get(name, "none")) != (here := found.get(name, "none")):
            raise MapError(
                f"the map was built with other weights: its {name} has SHA-256 {own[:12]}, not {here[:12]}. "
                "Pass the folder of the map's own with --weights, or build the map again."
            )
    return networks


def load_sparse_matcher(encoder: EncoderName, device: torch.device, folder: Path | None) -> SparseMatcher:
    return _load_named("encoders", encoder, f"{encoder} matcher", device, folder)[0]


def load_fine_matcher(
    name: str, encoder: EncoderName, device: torch.device, folder: Path | None
) -> FineMatcher:
    """Any fine stage but `alignment`."""
    if name == "xfeat" and encoder != "xfeat":
        raise InputError(
            f"the fine stage xfeat reads XFeat's features, but the map was built with {encoder}. "
            'Set fine to "alignment", "jamma" or "efficientloftr".'
        )
    return _load_named("fine_matchers", name, f"{name} refiner", device, folder)[0]


def _load_named(
    kind: Kind, name: str, role: str, device: torch.device, folder: Path | None
) -> tuple[Any, dict[str, str]]:
    """Our own network in `role`, or else another package's."""
    if name in OWN[kind]:
        return load_role(role, device, folder)
    with _loading:
        if (key := (kind, name, device, folder)) not in _loaded:
            _loaded[key] = load_plugin(kind, name, device, folder)
        return _loaded[key]


def load_role(role: str, device: torch.device, folder: Path | None) -> tuple[Any, dict[str, str]]:
    """The network, and its file's name and SHA-256. A file that has been replaced is read again."""
    path = files.locate(CHECKPOINTS[role], folder).resolve()
    status = path.stat()
    with _loading:
        if (key := (role, device, path, status.st_size, status.st_mtime_ns)) not in _loaded:
            weights = files.read_weights(CHECKPOINTS[role], folder)
            _loaded[key] = _build(role, weights, device), {CHECKPOINTS[role].name: weights.sha256}
        return _loaded[key]


def _build(role: str, weights: files.Weights, device: torch.device) -> object:
    # Imported here, so that a process pays only for the networks that it uses.
    match role:
        case "xfeat" if device.type == "cpu" and kernels.default_isa() != "portable":
            from splathloc.networks.xfeat_integer import IntegerXFeatEncoder

            return IntegerXFeatEncoder(weights.state)
        case "xfeat" | "xfeat refiner":
            from splathloc.networks.xfeat import XFeatEncoder, XFeatRefiner

            return (XFeatEncoder if role == "xfeat" else XFeatRefiner)(weights.state, device)
        case "xfeat matcher" | "superpoint matcher":
            from splathloc.networks.lightglue import LightGlueMatcher

            return (LightGlueMatcher.lighterglue if role == "xfeat matcher" else LightGlueMatcher)(
                weights, device
            )
        case "superpoint":
            from splathloc.networks.superpoint import SuperPointEncoder

            return SuperPointEncoder(weights, device)
        case "mixvpr":
            from splathloc.networks.mixvpr import MixVprDescriptor

            return MixVprDescriptor(weights, device)
        case "efficientloftr refiner":
            from splathloc.networks.efficientloftr import EfficientLoftrRefiner

            return EfficientLoftrRefiner(weights, device)
        case _:
            from splathloc.networks.jamma import JammaRefiner

            return JammaRefiner(weights, device)

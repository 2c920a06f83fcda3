"""`splathloc info`: what a map holds."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli.options import Json
from splathloc.errors import MapError

_NAMED_VIEWS = 5


def info(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")], as_json: Json = False
) -> None:
    """Check a map, and say what it holds. With --json, print its manifest."""
    from splathloc.captures import placement
    from splathloc.captures.files import some
    from splathloc.evaluation.wording import columns
    from splathloc.scenes.store import read_manifest, verify_map
    from splathloc.scenes.versions import previous_manifest

    verify_map(map_folder)  # finds damage in the tensors, which the manifest cannot show
    manifest = read_manifest(map_folder)
    if as_json:
        print(json.dumps(manifest.model_dump(mode="json", exclude_unset=True)))
        return
    scene, unit = manifest.scene, manifest.scene.unit or "units"
    decimals = max(0, 2 - math.floor(math.log10(scene.scale)))
    extent = " x ".join(f"{high - low:.3g}" for low, high in zip(*scene.bounds, strict=True))
    centre = ", ".join(f"{(low + high) / 2:.{decimals}f}" for low, high in zip(*scene.bounds, strict=True))
    lines = {
        "Scene": map_folder.resolve().name,
        "Version": f"{manifest.version} (format {manifest.format_version})",
        "Frame": scene.frame_id,
        "Size": f"{manifest.size / 1e6:.1f} MB",
        "Gaussians": f"{manifest.gaussians:,}",
        "Views": f"{len(manifest.views):,}",
        "Unit": scene.unit or "not recorded; poses are in the capture's own",
        "Extent": f"{extent} {unit}, around ({centre})",
        **placement.summary(scene.up, scene.earth),
        "Viewing distance": f"{scene.scale:.3g} {unit}",
        "Camera": scene.camera,
        "Networks": f"{scene.networks.encoder} features, {scene.networks.place} retrieval",
        "Preset": scene.preset,
        "Captures": manifest.listed_captures,
    }
    if manifest.blocks:
        largest = max(block.tensors.size for block in manifest.blocks)
        lines["Blocks"] = f"{len(manifest.blocks):,}, the largest of {largest / 1e6:.1f} MB"
    if scene.lens_correction:
        lines["Lens correction"] = "focal length x {:.4f}, radial term {:+.4f}".format(*scene.lens_correction)
    if scene.quality:
        lines["PSNR"] = f"{scene.quality.psnr:.1f} dB on the mapping views"
        lines["Weak views"] = some(scene.quality.weak_views, _NAMED_VIEWS) or "none"
    with suppress(MapError):
        if previous := previous_manifest(map_folder):
            lines["Previous version"] = previous.version
    print(columns(lines))

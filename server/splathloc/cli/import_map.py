"""`splathloc import`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli.options import Device, Force, Weights


def import_map(
    trained: Annotated[
        Path, typer.Argument(metavar="TRAINED", help="The trainer's output folder, which holds cameras.json.")
    ],
    dataset: Annotated[
        Path, typer.Argument(metavar="DATASET", help="The scene's folder that it was trained from.")
    ],
    destination: Annotated[Path, typer.Argument(metavar="MAP", help="The folder for the map.")],
    device: Device = "auto",
    weights: Weights = None,
    force: Force = False,
) -> None:
    """Import a map trained with the release of SplatHLoc's authors, without its test cameras."""
    from splathloc import progress, threads
    from splathloc.captures.capture import Capture
    from splathloc.devices import resolve_device
    from splathloc.localization.pipeline import Pipeline
    from splathloc.mapping.block import fingerprint
    from splathloc.mapping.importers import published
    from splathloc.mapping.importers.published_files import read_trained
    from splathloc.networks.stack import load_networks
    from splathloc.workflows.replacement import replacing

    threads.configure()
    where = resolve_device(device)
    open_pipeline = partial(Pipeline, device=where, weights=weights)
    with replacing(destination, open_pipeline) as replacement, progress.showing():
        source = read_trained(trained, dataset)
        capture = Capture(tuple(source.photos))
        networks = load_networks("superpoint", "mixvpr", where, weights).record
        inputs = fingerprint(capture, networks, *source.gaussians.tensors().values())
        del source  # the import reads it again
        framed = replacement.in_frame(capture, "frame", inputs)
        replacement.make(
            inputs, partial(published.import_map, trained, dataset, device=where, weights=weights)
        )
        # The paper's matcher takes seconds a photo on a CPU, so photos are tried only to protect an old map.
        manifest = replacement.publish(framed, force, check=bool(framed.account)).manifest
    print(f"Imported {destination}: {manifest.gaussians:,} splats, {len(manifest.views):,} training views.")

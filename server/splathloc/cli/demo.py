"""`splathloc demo`: the whole product, with no data and no download."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli.options import Device, Weights


def demo(
    maps: Annotated[Path, typer.Option(metavar="DIR", help="The folder of maps to leave it in.")] = Path(
        "maps"
    ),
    device: Device = "auto",
    weights: Weights = None,
) -> None:
    """Make a room, map it, serve the map, and track a camera through it.

    It leaves demo/, demo.jpg and .demo-photos/ in the folder of maps, and exits with 1 if a pose is wrong or
    most frames get none.
    """
    from splathloc import progress, threads
    from splathloc.demo.run import CAMERA, FRAMES, MAPPING_PHOTOS, DemoRun
    from splathloc.devices import resolve_device
    from splathloc.evaluation.metrics import summarise
    from splathloc.evaluation.wording import columns, headlines

    threads.configure()
    run = DemoRun(maps, resolve_device(device), weights)
    typer.echo(
        f"1/3 Ray casting a room: {MAPPING_PHOTOS} photos to map, and {FRAMES} other frames to localize"
    )
    frames = run.photograph()
    typer.echo(f"2/3 Building its map on {run.device}")
    with progress.showing():
        scene = run.build().scene
    typer.echo("3/3 Starting a server, and streaming the frames to it over gRPC")
    outcomes = run.follow(frames)
    summary = summarise(outcomes, scene.unit, scene.scale)
    typer.echo(f"\n{columns(headlines(summary))}\n")
    if summary.wrong_poses or summary.not_localized > summary.localized:
        typer.echo("error: this room should localize. Run `splathloc doctor` to check the install.", err=True)
        raise typer.Exit(1)
    run.draw(outcomes)

    store, images, own = (
        shlex.quote(str(p)) for p in (maps, run.photos / "queries/images", maps / "my-place")
    )
    typer.echo(f"""\
Picture: {run.picture} (below each diagonal a frame, above it the map at the pose found)
Map:     {run.map}

Serve the map, and query it from another terminal:
  splathloc serve --maps {store}
  splathloc localize {images} --server 127.0.0.1:50051 --camera "{CAMERA}"

Map your own place, from a folder of photos, a video or a COLMAP model:
  splathloc build PHOTOS {own}""")

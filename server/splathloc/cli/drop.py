"""`splathloc drop`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from splathloc.errors import InputError

if TYPE_CHECKING:
    from splathloc.scenes.manifest import Manifest


def drop(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")],
    capture: Annotated[
        str | None, typer.Option(metavar="NAME", help="A capture's name or number, as `info` lists them.")
    ] = None,
    box: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="X,Y,Z X,Y,Z", help="Two opposite corners of a region, in the map's coordinates."
        ),
    ] = None,
) -> None:
    """Remove a capture or a region from a map, whose coordinates stay as they are."""
    if (capture is None) == (box is None):
        raise InputError("give either --capture or --box.")
    corners = list(map(_point, box or ()))

    import numpy as np

    from splathloc.publishing.removal import outside_box, publish_without
    from splathloc.scenes.store import open_map, read_manifest

    old, scene = read_manifest(map_folder), open_map(map_folder)
    number = None if capture is None else _number_of(capture, old)
    cut = outside_box(np.array(corners)) if box else None
    cuts = {index: cut for index, block in enumerate(old.all_blocks()) if box or block.capture == number}
    if (new := publish_without(scene, map_folder, cuts, old.version)) is None:
        low, high = (",".join(f"{value:.8g}" for value in corner) for corner in old.scene.bounds)
        raise InputError(f"nothing of the map lies in that box. The map reaches from {low} to {high}.")
    print(
        f"{map_folder} is now version {new.version}, still in frame {new.scene.frame_id}.",
        f"It has {len(new.views):,} of {len(old.views):,} views and {new.gaussians:,} of {old.gaussians:,} "
        f"Gaussians left, in {new.size / 1e6:.1f} of {old.size / 1e6:.1f} MB.",
        "`splathloc rollback` undoes the change.",
        sep="\n",
    )


def _point(text: str) -> list[float]:
    try:
        x, y, z = point = list(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"{text!r} is not of the form X,Y,Z.") from None
    if any(map(math.isnan, (x, y, z))):
        raise InputError(f"{text!r} is not three numbers.")
    return point


def _number_of(name: str, manifest: "Manifest") -> int:
    """`name` may also be the path that was given to `build` or `extend`."""
    found = [
        number
        for number, own in manifest.captures.items()
        if name in (f"#{number}", str(number)) or (own and own == Path(name).name)
    ]
    if len(found) != 1:
        raise InputError(
            f"{len(found) or 'none'} of the map's captures are called {name!r}. "
            f"They are {manifest.listed_captures}. Name one, or its number with the #."
        )
    return found[0]

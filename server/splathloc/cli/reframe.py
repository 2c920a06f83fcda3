"""`splathloc reframe`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from splathloc.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from splathloc.scenes.site_map import Map


def reframe(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")],
    distance: Annotated[
        tuple[str, str, float] | None,
        typer.Option(metavar="POINT POINT LENGTH", help="Scale: these two points are this far apart."),
    ] = None,
    unit: Annotated[str | None, typer.Option(metavar="NAME", help="That of LENGTH, m unless given.")] = None,
    origin: Annotated[str | None, typer.Option(metavar="POINT", help="The new origin.")] = None,
    floor: Annotated[
        tuple[str, str, str] | None,
        typer.Option(metavar="POINT POINT POINT", help="Their plane becomes z = 0, with z up."),
    ] = None,
) -> None:
    """Set a map's scale, origin or floor, without training. The map gets a new frame id.

    A POINT is X,Y,Z in the map's present coordinates, or the name of a mapping photo for where it was taken.
    """
    if unit and not distance:
        raise InputError("--unit is the unit of --distance, which is not given.")

    import numpy as np

    from splathloc.publishing.marks import Marks
    from splathloc.publishing.reframing import publish_reframed
    from splathloc.scenes.store import open_map
    from splathloc.workflows.capture_input import check_unit

    check_unit(unit)
    scene = open_map(map_folder)
    marks = Marks(
        np.array([_point(text, scene) for text in distance[:2]]) if distance else None,
        distance[2] if distance else 1.0,
        unit or "m",
        None if origin is None else _point(origin, scene),
        np.array([_point(text, scene) for text in floor]) if floor else None,
    )
    frame = marks.frame_in(scene)
    published = publish_reframed(scene, frame, map_folder)
    version = f"{map_folder} is now version {published.version}, in frame {published.scene.frame_id}."
    print(version, *frame.sentences(), sep="\n")
    print(f"Positions from frame {scene.info.frame_id} do not hold in it. This matrix converts them:")
    for row in frame.matrix:
        print(*(f"{value:20.12g}" for value in row + 0))
    print("`splathloc rollback` undoes the change.")


def _point(text: str, scene: "Map") -> "np.ndarray":
    """(3,) in the world."""
    import numpy as np

    from splathloc.captures.files import some
    from splathloc.scenes.site_map import pose_of_photo

    with suppress(ValueError):
        x, y, z = map(float, text.split(","))
        return np.array([x, y, z])
    if (pose := pose_of_photo(scene, text)) is None:
        raise InputError(
            f"{text!r} is neither X,Y,Z nor one of the map's photos, which are {some(scene.views.names)}."
        )
    return pose.position

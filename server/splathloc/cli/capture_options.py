"""The options with which `build` and `check` read a capture."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _about_capture(help_text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, metavar=metavar, help=help_text, rich_help_panel="About the capture")


Source = Annotated[
    Path,
    typer.Argument(
        metavar="CAPTURE", help="A folder or zip of photos, with or without poses, a video or a bag."
    ),
]
Calibration = Annotated[
    str | None,
    _about_capture("The calibration, for a trajectory, a bag, plain photos or a video.", metavar="TEXT|FILE"),
]
Distance = Annotated[
    tuple[str, str, float] | None,
    _about_capture("Scale: two photos were taken this far apart.", metavar="PHOTO PHOTO METRES"),
]
Positions = Annotated[
    Path | None,
    _about_capture(
        "Scale and axes: `name x y z` or `name lat lon height` of three or more photos.", metavar="FILE"
    ),
]
Unit = Annotated[str | None, _about_capture("The unit of its lengths, such as m.", metavar="NAME")]
DepthScale = Annotated[
    float | None, _about_capture("Of its depth images: 1000 for millimetres.", metavar="COUNTS")
]
Splats = Annotated[
    Path | None, _about_capture("Add features to these splats, without training.", metavar="FILE.ply")
]
Retrain = Annotated[bool, _about_capture("Ignore any splats in it.", "--retrain")]
Topics = Annotated[
    list[str] | None,
    _about_capture("A bag's image topic, or its pose topic. May be repeated.", metavar="NAME"),
]

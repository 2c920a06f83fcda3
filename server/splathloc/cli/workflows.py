"""`splathloc check`, `build`, `extend` and `eval`, each of which calls the library's function."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import splathloc
from splathloc.cli.options import (
    Config,
    Device,
    Force,
    Json,
    LocalizationPreset,
    PresetName,
    RayAddress,
    Weights,
)
from splathloc.heap import collector_paused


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
    _about_capture("A bag's image topic, or its pose topic. May be repeated.", "--topic", metavar="NAME"),
]
Seed = Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="Of every random choice.")]


def check(
    context: typer.Context,
    source: Source,
    as_json: Json = False,
    camera: Calibration = None,
    distance: Distance = None,
    positions: Positions = None,
    unit: Unit = None,
    depth_scale: DepthScale = None,
    splats: Splats = None,
    retrain: Retrain = False,
    topics: Topics = None,
) -> None:
    """Read and check a capture as `build` would, without building.

    It exits with 2 where `build` would refuse, but cannot foresee that SfM will fail. --json prints `photos`,
    `posed`, `cameras` and `notes`.
    """
    _run("check", context, estimate_time=not as_json)


def build(
    context: typer.Context,
    source: Source,
    destination: Annotated[Path, typer.Argument(metavar="MAP", help="The folder for the map.")],
    preset: Annotated[PresetName | None, typer.Option(show_default="default", help="How to build.")] = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
    seed: Seed = None,
    camera: Calibration = None,
    distance: Distance = None,
    positions: Positions = None,
    unit: Unit = None,
    depth_scale: DepthScale = None,
    splats: Splats = None,
    retrain: Retrain = False,
    topics: Topics = None,
    force: Force = False,
    ray: RayAddress = None,
    as_json: Json = False,
) -> None:
    """Build a map. Run the same command again to resume after an interruption."""
    _run("build", context)


def extend(
    context: typer.Context,
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="The map to add to.")],
    source: Source,
    preset: Annotated[
        PresetName | None, typer.Option(show_default="the map's", help="How to build what is added.")
    ] = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
    seed: Seed = None,
    camera: Calibration = None,
    unit: Unit = None,
    depth_scale: DepthScale = None,
    topics: Topics = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Remove from earlier captures what this one has seen again.")
    ] = False,
    force: Force = False,
    ray: RayAddress = None,
    as_json: Json = False,
) -> None:
    """Add a later capture to a map, whose coordinates stay as they are. The same command resumes."""
    _run("extend", context)


def evaluate(
    context: typer.Context,
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")],
    queries: Annotated[
        Path, typer.Argument(metavar="QUERIES", help="Photos with reference poses in the map's coordinates.")
    ],
    score: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Score another method's poses, in hloc's format.")
    ] = None,
    poses: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the poses, as hloc does.")] = None,
    as_json: Json = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write a page of charts. It embeds up to nine queries."),
    ] = None,
    preset: LocalizationPreset = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
) -> None:
    """Localize photos whose poses are known, and measure error and latency."""
    _run("evaluate", context)


def _run(function: str, context: typer.Context, **more: Any) -> None:
    """The command's arguments are the function's, in order, and each option is its keyword of that name."""
    options = context.params | more
    as_json = options.pop("as_json")
    names = [each.name for each in context.command.params if each.param_type_name == "argument"]
    arguments = [options.pop(str(name)) for name in names]
    with collector_paused():
        from splathloc import threads

        work = getattr(splathloc, function)  # which imports it
    threads.configure()
    report = work(*arguments, **options)
    print(json.dumps(report.as_dict()) if as_json else report)

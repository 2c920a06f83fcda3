"""`splathloc localize`."""

import sys
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import options
from splathloc.cli.options import Config, Device, Json, LocalizationPreset, Weights, with_server
from splathloc.errors import InputError
from splathloc.workflows.outputs import map_files, refuse_overwriting

_MAP_ONLY = ("preset", "config", "device", "overlay")
_SERVER_ONLY = ("scene", "token_file", "tls", "tls_ca", "tls_cert", "tls_key", "timeout")


def localize(
    context: typer.Context,
    images: Annotated[
        list[Path],
        typer.Argument(metavar="IMAGE...", help="Images. A folder, a video or a bag is tracked as a stream."),
    ],
    map_folder: Annotated[
        Path | None, typer.Option("--map", metavar="MAP", help="Use this map here.")
    ] = None,
    server: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Ask this server.")] = None,
    camera: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT|FILE",
            help='"PINHOLE 640 480 525 525 320 240", or a calibration file. '
            "Without it, the focal length is estimated.",
        ),
    ] = None,
    topic: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A bag's image topic. With --rig, one for each camera, in order."),
    ] = None,
    refine_focal: Annotated[
        bool, typer.Option("--refine-focal", help="The camera's focal length is only a guess.")
    ] = False,
    focal_sigma: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="How well the camera's focal length is known: 0.02 for 2%."),
    ] = None,
    gravity: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="X Y Z", help="Down, in the camera's axes: 0 1 0 for upright images."),
    ] = None,
    gravity_sigma: Annotated[
        float | None,
        typer.Option(
            metavar="DEGREES", help="How well --gravity is known. It then checks and corrects poses."
        ),
    ] = None,
    rig: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A Kalibr camchain, or COLMAP's rig_config.json or rigs.txt. "
            "The images of each instant are solved together, the 32 furthest apart at most.",
        ),
    ] = None,
    odometry: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A TUM trajectory of odometry_from_camera, in the map's unit, by time, name or frame.",
        ),
    ] = None,
    near: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="X Y Z RADIUS", help="Roughly where the camera is, in the map's coordinates."),
    ] = None,
    near_gps: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="LAT LON METRES", help="Roughly where the camera is, on Earth."),
    ] = None,
    poses: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write `name qw qx qy qz tx ty tz`, camera_from_world."),
    ] = None,
    trajectory: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write `timestamp tx ty tz qx qy qz qw`, world_from_camera, as evo reads it. "
            "Times are the recording's, or the numbers in the names if those rise, or else 0, 1, 2.",
        ),
    ] = None,
    overlay: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Write NAME.overlay.jpg: each image against the map's render, or beside the nearest view. "
            "Needs --map. Keep DIR out of the folder of queries.",
        ),
    ] = None,
    as_json: Json = False,
    preset: LocalizationPreset = None,
    config: Config = None,
    device: Device = "auto",
    weights: Weights = None,
    scene: Annotated[
        list[str] | None,
        with_server(
            "Repeat it to search several. Without it, the server searches its scenes.", metavar="NAME"
        ),
    ] = None,
    token_file: options.TokenFile = None,
    tls: options.Tls = False,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    timeout: Annotated[float, with_server("The deadline of each image.", metavar="SECONDS")] = 30.0,
) -> None:
    """Find where images were taken.

    With --json, each line has `name`, `scene`, `localized`, `map_frame_id`, `total_ms` and `stage_ms`. A pose
    adds `position` and `orientation` (`w`, `x`, `y`, `z`) of world_from_camera, `confidence`, `covariance`,
    `inliers`, `reprojection_error`, `camera`, `route`, `evidence`, `confirmed_share`, and on Earth `geopose`
    and `geopose_accuracy`. A refusal adds `reason`, `advice`, `nearest_view` and `inliers`, and a bad image
    `error`. Odometry adds `odometry_status`, `odometry_scale` and `world_from_odometry`.

    Outputs replace earlier ones, but never an input. It exits with 0 if every image was localized or refused,
    with 2 for bad input, and with 1 if the server failed.
    """
    if (map_folder is None) == (server is None):
        raise InputError("localize needs either --map MAP or --server HOST:PORT.")
    for option in context.command.params:
        misplaced = option.name in (_SERVER_ONLY if map_folder else _MAP_ONLY)
        if misplaced and context.params[str(option.name)] not in (option.default, ()):
            raise InputError(f"{option.opts[0]} has no effect with {'--map' if map_folder else '--server'}.")
    if rig and refine_focal:
        raise InputError("--rig needs calibrated cameras, and excludes --refine-focal.")
    if not 0 < timeout <= 1e6:
        raise InputError("--timeout must be a positive number of seconds.")

    from splathloc.captures.calibration import files_of_camera, parse_camera
    from splathloc.cli.answers import report
    from splathloc.cli.hints import Hints, parse_near
    from splathloc.cli.odometry import Odometry, with_odometry
    from splathloc.cli.rigs.files import files_of_rig
    from splathloc.cli.rigs.recordings import rig_sequences
    from splathloc.cli.rigs.shots import RigFile
    from splathloc.cli.shots import bag_files, image_files, list_sequences

    hints = Hints(refine_focal, gravity, gravity_sigma, parse_near(near, near_gps), focal_sigma)
    calibration = None if camera is None else parse_camera(camera, images=images)
    if rig:
        sequences = rig_sequences(
            images, RigFile.read(rig, calibration), topic or (), track_loose=bool(odometry)
        )
    else:
        sequences = list_sequences(images, calibration, topic or (), track_loose=bool(odometry))
    if trajectory and len(sequences) > 1:
        raise InputError("--trajectory takes one folder, one video, one bag, or image files alone.")
    outputs = [("--poses", poses), ("--trajectory", trajectory)]
    if overlay:
        from splathloc.cli.overlays import overlay_files

        outputs += [("--overlay", path) for path in overlay_files(overlay, sequences)]
    inputs = chain(
        [*images, odometry, config, token_file, tls_ca, tls_cert, tls_key],
        image_files(sequences),
        bag_files(images),
        files_of_camera(camera) if camera else (),
        files_of_rig(rig) if rig else (),
        map_files(map_folder, weights) if map_folder else (),
    )
    refuse_overwriting(outputs, inputs)
    reported = Odometry(odometry) if odometry else None
    for note in chain(*(sequence.notes for sequence in sequences), reported.notes if reported else ()):
        print(note, file=sys.stderr)
    if reported:
        sequences = [with_odometry(sequence, reported) for sequence in sequences]

    if map_folder:
        from splathloc.cli.from_map import FromMap, load_pipeline
        from splathloc.cli.overlays import Overlays

        pipeline = load_pipeline(map_folder, preset, config, device, weights)
        overlays = Overlays(overlay, pipeline) if overlay else None
        local = FromMap(pipeline, map_folder.resolve().name, hints, overlays)
        report(map(local.answers, sequences), as_json, poses, trajectory)
        return

    from splathloc.cli.from_server import FromServer, connect
    from splathloc_client import ServiceError

    with connect(str(server), token_file, tls, (tls_ca, tls_cert, tls_key), timeout) as client:
        remote = FromServer(client, scene or [], hints)
        try:
            report(map(remote.answers, sequences), as_json, poses, trajectory)
        except ServiceError as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(1) from None

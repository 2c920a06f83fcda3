"""`splathloc check`."""

from splathloc.cli import capture_options as about
from splathloc.cli import shell
from splathloc.cli.options import Json


def check(
    source: about.Source,
    as_json: Json = False,
    camera: about.Calibration = None,
    distance: about.Distance = None,
    positions: about.Positions = None,
    unit: about.Unit = None,
    depth_scale: about.DepthScale = None,
    splats: about.Splats = None,
    retrain: about.Retrain = False,
    topic: about.Topics = None,
) -> None:
    """Read and check a capture as `build` would, without building.

    It exits with 2 where `build` would refuse, but cannot foresee that SfM will fail. --json prints `photos`,
    `posed`, `cameras` and `notes`.
    """
    shell.run(
        "check",
        source,
        camera=camera,
        distance=distance,
        positions=positions,
        unit=unit,
        depth_scale=depth_scale,
        splats=splats,
        retrain=retrain,
        topics=topic,
        estimate_time=not as_json,
        as_json=as_json,
    )

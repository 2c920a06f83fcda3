"""`splathloc export`."""

from pathlib import Path
from typing import Annotated

import typer

from splathloc.errors import InputError
from splathloc.workflows.outputs import map_files, refuse_overwriting


def export(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map's folder.")],
    output: Annotated[Path, typer.Argument(metavar="FILE.ply", help="The file to write.")],
) -> None:
    """Write a map's Gaussians as a standard 3DGS PLY, which splat viewers open.

    Blocks overlap, so their seams are in it twice. A map too far from its origin for 32-bit coordinates is
    written around its centre, and the offset is printed.
    """
    if output.suffix.lower() != ".ply":
        raise InputError(f"{output} does not end in .ply, the only format that export writes.")
    refuse_overwriting([("export", output)], map_files(map_folder))

    from splathloc.scenes.export import export_ply
    from splathloc.scenes.store import open_map, read_manifest

    offset = export_ply(open_map(map_folder), output)
    print(f"Wrote {read_manifest(map_folder).gaussians:,} splats to {output}.")
    if offset:
        print(
            f"The map is too far from its origin for a PLY's precision: add {offset} to get world positions."
        )

"""`splathloc rollback`."""

from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli.options import Tls, TlsCa, TlsCert, TlsKey, TokenFile
from splathloc.cli.remote_maps import announce, connected, frame_in
from splathloc.errors import InputError


def rollback(
    context: typer.Context,
    map_folder: Annotated[
        str, typer.Argument(metavar="MAP", help="A map folder or, with --server, a scene's name.")
    ],
    server: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Roll back a scene there.")] = None,
    token_file: TokenFile = None,
    tls: Tls = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Go back to the version that a map replaced. A second rollback undoes the first."""
    if server:
        with connected(context) as client:
            frame_before = next(
                (each.frame_id for each in client.list_scenes() if each.name == map_folder), None
            )
            scene = client.rollback(map_folder)
        version, frame_id = scene.version, scene.frame_id
    elif token_file or tls or tls_ca or tls_cert or tls_key:
        raise InputError("--token-file and the --tls options need --server.")
    else:
        from splathloc.scenes.store import roll_back

        frame_before = frame_in(Path(map_folder))
        restored = roll_back(Path(map_folder))
        version, frame_id = restored.version, restored.scene.frame_id
    announce(map_folder, version, frame_id, frame_before)

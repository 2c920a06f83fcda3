"""`splathloc push`, `pull`, `list` and `delete`: a server's maps, over the network."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from splathloc.cli.options import Json, Tls, TlsCa, TlsCert, TlsKey, TokenFile
from splathloc.errors import InputError, MapError

if TYPE_CHECKING:
    from splathloc_client import Client

Server = Annotated[str, typer.Option(metavar="HOST:PORT", help="The server.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="A scene of the server.")]
MapFolder = Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")]


def push(
    context: typer.Context,
    map_folder: MapFolder,
    server: Server,
    scene: Annotated[str | None, typer.Option(metavar="NAME", help="The folder's name unless given.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace the scene even if its frame id changes.")
    ] = False,
    token_file: TokenFile = None,
    tls: Tls = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Add a map to a server, or replace one there. Only the files that it lacks are sent."""
    if not (map_folder / "manifest.json").is_file():
        raise InputError(
            f"{map_folder} is not a map: it has no manifest.json. Make one with `splathloc build`."
        )
    with connected(context) as client, _bar("sending") as progress:
        pushed = client.push(map_folder, scene, force=force, progress=progress)
    announce(pushed.name, pushed.version, pushed.frame_id)


def pull(
    context: typer.Context,
    name: Name,
    map_folder: MapFolder,
    server: Server,
    token_file: TokenFile = None,
    tls: Tls = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Copy a server's map and its anchors. A map that is in the folder becomes the previous version."""
    from splathloc.scenes.anchors import change_anchors, read_anchors
    from splathloc.scenes.files import staging
    from splathloc.scenes.store import move_map, verify_map
    from splathloc.scenes.versions import check_destination

    check_destination(map_folder)
    frame_before = frame_in(map_folder)
    with connected(context) as client, _bar("receiving") as progress, staging(map_folder) as scratch:
        client.pull(name, scratch / "map", progress=progress)
        verify_map(scratch / "map")
        anchors = read_anchors(scratch / "map")
        manifest = move_map(scratch / "map", map_folder)
        change_anchors(map_folder, lambda own: own.merged(anchors))
    announce(map_folder, manifest.version, manifest.scene.frame_id, frame_before)


def frame_in(folder: Path) -> str | None:
    from splathloc.scenes.manifest_file import read_manifest

    with suppress(MapError):
        return read_manifest(folder).scene.frame_id
    return None


def announce(name: str | Path, version: str, frame_id: str, frame_before: str | None = None) -> None:
    print(f"{name} is now version {version}, in frame {frame_id}.")
    if frame_before not in (None, frame_id):
        print(
            f"warning: THE FRAME HAS CHANGED, from {frame_before}. Positions from before do not hold in it.",
            file=sys.stderr,
        )


def list_scenes(
    context: typer.Context,
    server: Server,
    as_json: Json = False,
    token_file: TokenFile = None,
    tls: Tls = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """List the scenes that a server has for this token."""
    with connected(context) as client:
        scenes = client.list_scenes()
    if as_json:
        fields = "name", "version", "frame_id", "unit", "loaded"
        print(json.dumps([{field: getattr(scene, field) for field in fields} for scene in scenes]))
        return
    width = max((len(scene.name) for scene in scenes), default=0)
    for scene in scenes:
        print(f"{scene.name:{width}}  version {scene.version}  frame {scene.frame_id}")


def delete(
    context: typer.Context,
    name: Name,
    server: Server,
    token_file: TokenFile = None,
    tls: Tls = False,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
) -> None:
    """Remove a scene from a server for good, with its previous version and its anchors."""
    with connected(context) as client:
        client.delete(name)
    print(f"{name} is deleted.")


@contextmanager
def connected(context: typer.Context) -> Iterator["Client"]:
    """To the server that a command's options name. Its own trouble exits with 1, and the user's with 2."""
    import splathloc_client as remote
    from splathloc.cli.from_server import USER_ERRORS, connect

    given = context.params
    token_file, *pem_files = (
        Path(given[name]) if given[name] else None for name in ("token_file", "tls_ca", "tls_cert", "tls_key")
    )
    try:
        with connect(given["server"], token_file, given["tls"], tuple(pem_files), timeout=30) as client:
            yield client
    except USER_ERRORS as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}.") from None
    except remote.ServiceError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None


@contextmanager
def _bar(description: str) -> Iterator[Callable[[int, int], None]]:
    from rich import progress
    from rich.console import Console

    columns = description, progress.BarColumn(), progress.DownloadColumn(), progress.TransferSpeedColumn()
    bars = progress.Progress(*columns, progress.TimeRemainingColumn(), console=Console(stderr=True))
    task = bars.add_task(description)

    def show(done: int, total: int) -> None:
        bars.update(task, completed=done, total=total)
        bars.start()

    try:
        yield show
    finally:
        if bars.live.is_started:
            bars.stop()

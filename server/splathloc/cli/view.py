"""`splathloc view`."""

import signal
import sys
import time
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from splathloc.cli import options
from splathloc.errors import InputError

_POLL_SECONDS = 1.0
_FRAME_SECONDS = 30.0  # the deadline of each frame that is played


def view(
    map_folder: Annotated[Path, typer.Argument(metavar="MAP", help="A map folder.")],
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Serve the page here.")] = "127.0.0.1:8080",
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Play videos and folders through this server.")
    ] = None,
    kept_frames: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Show where queries were refused, from `serve --keep-frames DIR`."),
    ] = None,
    device: options.Device = "auto",
    weights: options.Weights = None,
    token_file: options.TokenFile = None,
    tls: options.Tls = False,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Show a map in the browser, try photos in it, and set its scale, origin and floor."""
    if not find_spec("viser"):
        raise InputError("the viewer is an extra. Run `pip install 'splathloc[view]'`.")
    if not server and (token_file or tls or tls_ca or tls_cert or tls_key):
        raise InputError("--token-file and the --tls options have no effect without --server.")

    from splathloc.service.settings import parse_address

    try:
        address = parse_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}.") from None

    from splathloc import threads
    from splathloc.cli.from_server import connect
    from splathloc.cli.playing import ThroughServer
    from splathloc.devices import resolve_device
    from splathloc.scenes.store import read_manifest
    from splathloc.viewer.page import Page
    from splathloc.viewer.web import serving

    read_manifest(map_folder)
    if kept_frames and not kept_frames.is_dir():
        raise InputError(f"--kept-frames {kept_frames} is not a folder.")

    def player() -> ThroughServer:
        assert server
        client = connect(server, token_file, tls, (tls_ca, tls_cert, tls_key), _FRAME_SECONDS)
        return ThroughServer(client, server, map_folder.resolve().name)

    if server:
        player().close()  # a bad token file or certificate is an error now
    threads.configure()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        web = stack.enter_context(serving(*address))
        page = Page(web, map_folder, resolve_device(device), weights, player if server else None, kept_frames)
        stack.callback(page.close)
        if not web.on_loopback:
            print(
                f"warning: anyone who can reach {listen} can see the map. "
                "Saving, and opening files of this machine, are turned off.",
                file=sys.stderr,
            )
        print(f"Open http://{address._replace(port=web.get_port())} in a browser. Ctrl-C stops.", flush=True)
        while True:
            time.sleep(_POLL_SECONDS)
            page.follow_files()

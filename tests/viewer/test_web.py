import socket
import threading

import msgspec
import pytest
import viser
from websockets import ConnectionClosed
from websockets.sync.client import connect

from splathloc.errors import InputError
from splathloc.viewer import web
from splathloc.viewer.web import serving
from tests.cli.commands import run
from tests.service.support import eventually

CAMERA = {
    "type": "ViewerCameraMessage",
    "wxyz": [1, 0, 0, 0],
    "position": [0, 0, 0],
    "look_at": [0, 0, 1],
    "up_direction": [0, 1, 0],
    "fov": 1,
    "near": 1,
    "far": 9,
    "image_height": 9,
    "image_width": 9,
}


@pytest.fixture(scope="module")
def server():
    with serving("127.0.0.1", 0) as server:
        yield server


def page_socket(server, host, origin):
    """To the test's own server, with the headers that a browser would send."""
    port = server.get_port()
    return connect(
        f"ws://{host}:{port}",
        sock=socket.create_connection(("127.0.0.1", port)),
        origin=f"http://{origin}:{port}",
        subprotocols=[f"viser-v{viser.__version__}"],
    )


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_the_pages_own_socket_is_admitted(server, host):
    with page_socket(server, host, host) as connection:
        assert connection.recv(30)


@pytest.mark.parametrize("host", ["127.0.0.1", "other.test"], ids=["another site", "DNS rebinding"])
def test_another_sites_socket_gets_nothing(server, host):
    with page_socket(server, host, "other.test") as connection, pytest.raises(ConnectionClosed, match="1008"):
        connection.recv(30)


def test_an_upload_beyond_the_limit_is_dropped_whatever_size_it_claims(server, monkeypatch):
    monkeypatch.setattr(web, "MAX_UPLOAD", 100)
    button, names, done = server.gui.add_upload_button("Upload"), [], threading.Event()

    @button.on_upload
    async def _(event):
        names.append(event.target.value.name)
        done.set()

    with page_socket(server, "localhost", "localhost") as connection:
        connection.send(msgspec.msgpack.encode(CAMERA))
        eventually(server.get_clients)
        for name, claimed, parts in (("large", 180, 3), ("lying", 60, 1000), ("small", 60, 1)):
            ids = {"source_component_uuid": button._impl.uuid, "transfer_uuid": name}
            start = {"filename": name, "mime_type": "", "size_bytes": claimed, "part_count": parts}
            connection.send(msgspec.msgpack.encode({"type": "FileTransferStartUpload", **ids, **start}))
            for index in range(min(parts, 3)):
                part = {"type": "FileTransferPart", "part_index": index, "content": bytes(60)}
                connection.send(msgspec.msgpack.encode(part | ids))
        assert done.wait(30)
        assert (names, server.gui._current_file_upload_states) == (["small"], {})


def test_a_port_in_use_is_an_error(server):
    with pytest.raises(InputError, match="already in use"), serving("127.0.0.1", server.get_port()):
        pass


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "is not a map"), (["--listen", "8080"], "--listen"), (["--tls"], "without --server")],
)
def test_the_command_refuses_bad_arguments(flags, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run("view", tmp_path, *flags)


def test_without_the_extra_the_command_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr("splathloc.cli.view.find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"splathloc\[view\]"):
        run("view", tmp_path)

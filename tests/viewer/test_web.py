import queue
import socket

import pytest
import viser
from websockets import ConnectionClosed
from websockets.sync.client import connect

from splathloc.errors import InputError
from splathloc.viewer import web
from splathloc.viewer.web import serving
from tests.cli.commands import run
from tests.frozen import frozen_copy


@pytest.fixture(scope="module")
def server():
    with serving("127.0.0.1", 0) as server:
        yield server


def page_socket(server, host, origin, path=""):
    """To the test's own server, with the headers that a browser would send."""
    port = server.get_port()
    return connect(
        f"ws://{host}:{port}{path}",
        sock=socket.create_connection(("127.0.0.1", port)),
        origin=f"http://{origin}:{port}",
        subprotocols=[f"viser-v{viser.__version__}"],
    )


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_the_pages_own_socket_is_admitted(server, host):
    with page_socket(server, host, host) as connection:
        assert connection.recv(30)


@pytest.mark.parametrize("host", ["127.0.0.1", "other.test"], ids=["another site", "DNS rebinding"])
@pytest.mark.parametrize("path", ["", "/upload"])
def test_another_sites_socket_gets_nothing(server, host, path):
    with (
        page_socket(server, host, "other.test", path) as connection,
        pytest.raises(ConnectionClosed, match="1008"),
    ):
        connection.recv(30)


def test_an_upload_that_is_beyond_the_limit_or_cut_off_is_dropped(server, monkeypatch):
    monkeypatch.setattr(web, "MAX_UPLOAD", 100)
    files = queue.Queue()
    monkeypatch.setattr(server, "on_file", lambda *file: files.put(file))
    with page_socket(server, "localhost", "localhost", "/upload") as connection:
        for message in ("cut off", bytes(50)):
            connection.send(message)
    for name, rest, code in (("large", [bytes(51)], "1009"), ("small", [bytes(50), ""], "1000")):
        with page_socket(server, "localhost", "localhost", "/upload") as connection:
            for message in (name, bytes(50), *rest):
                connection.send(message)
            with pytest.raises(ConnectionClosed, match=code):
                connection.recv(30)
    assert files.get(timeout=30) == ("small", bytes(100))
    assert files.empty()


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


def test_a_missing_folder_of_kept_frames_is_an_error(tmp_path):
    with pytest.raises(InputError, match="is not a folder"):
        run("view", frozen_copy("format-1", tmp_path / "map").folder, "--kept-frames", tmp_path / "kept")

import queue
import shutil
import ssl
import subprocess
from contextlib import closing
from http.client import HTTPSConnection
from unittest.mock import Mock

import pytest

from splathloc.errors import InputError
from splathloc.service.process import running_server
from splathloc.service.rpc.auth import Authenticator
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.tls import Certificates
from splathloc_client import Client, SceneNotFound, Tls, Unauthenticated, Unavailable
from tests.service.support import assert_at, eventually, metric, scrape

EVERYWHERE, ONE_ROOM = "a" * 24, "b" * 24


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Self-signed NAME.pem and NAME.key for a server, a robot and a stranger, and a file of tokens."""
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "robot", "stranger"):
        command = (
            f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
            f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    (folder / "tokens").write_text(f"# operators\n{EVERYWHERE}\n{ONE_ROOM} name=acme ro*  # a robot\n")
    return folder


def tls_flags(keys):
    return "--tls-cert", str(keys / "server.pem"), "--tls-key", str(keys / "server.key")


@pytest.fixture(scope="module")
def server(maps, keys, flags):
    with running_server(maps, *tls_flags(keys), "--token-file", str(keys / "tokens"), *flags) as running:
        yield running


def connect(server, keys, token):
    return Client(server.address, token=token, tls=Tls(keys / "server.pem"), retries=0, timeout=120)


@pytest.mark.parametrize("token", [None, "c" * 24, EVERYWHERE[:-1], EVERYWHERE + "a"])
def test_every_call_needs_a_valid_token(server, keys, token):
    with connect(server, keys, token) as client:
        calls = [
            client.list_scenes,
            lambda: client.localize(b""),
            lambda: client.localize_batch([b""]),
            lambda: list(client.stream([b""])),
        ]
        for call in calls:
            with pytest.raises(Unauthenticated):
                call()


def test_full_token_opens_every_scene_and_is_never_shown(server, keys, other_room):
    photo = other_room.query_photos[0]
    with connect(server, keys, EVERYWHERE) as client:
        assert len(client.list_scenes()) == 2
        assert_at(client.localize(photo.path, other_room.camera), photo)
    assert EVERYWHERE not in server.log.read_text() + scrape(server)


def test_limited_token_cannot_list_search_or_detect_other_scenes(server, keys, room, other_room):
    hidden = other_room.query_photos[0].path
    with connect(server, keys, ONE_ROOM) as client:
        assert [scene.name for scene in client.list_scenes()] == ["room"]
        assert client.localize(room.query_photos[0].path, room.camera).scene == "room"
        searched = client.localize(hidden, room.camera)
        assert (searched.localized, searched.scene) == (False, "")
        refusals = set()
        for scene in ("other", "attic"):
            with pytest.raises(SceneNotFound) as raised:
                client.localize(hidden, scene=scene)
            refusals.add(str(raised.value).replace(scene, ""))
            for item in (
                *client.localize_batch([hidden], scene=scene),
                *client.stream([hidden], scene=scene),
            ):
                assert (type(item.error), item.scene, item.map_version) == (SceneNotFound, "", "")
        assert len(refusals) == 1
    assert server.events("request")[-1]["tenant"] == "acme"
    assert metric(server, "splathloc_requests_total", tenant="acme", outcome="localized") == 1
    assert metric(server, "splathloc_work_seconds_total", tenant="acme") > 0


def test_tls_server_takes_no_plain_text_and_must_be_trusted(server, keys):
    for tls in (None, Tls(keys / "stranger.pem")):
        with (
            Client(server.address, token=EVERYWHERE, tls=tls, retries=0) as client,
            pytest.raises(Unavailable),
        ):
            client.list_scenes()


def test_mutual_tls_admits_only_known_certificates(tmp_path, keys):
    ca = keys / "server.pem"
    with running_server(tmp_path, *tls_flags(keys), "--tls-client-ca", str(keys / "robot.pem")) as server:
        with Client(server.address, tls=Tls(ca, keys / "robot.pem", keys / "robot.key")) as client:
            assert client.list_scenes() == []
        for tls in (Tls(ca), Tls(ca, keys / "stranger.pem", keys / "stranger.key")):
            with Client(server.address, tls=tls, retries=0) as client, pytest.raises(Unavailable):
                client.list_scenes()


def test_http_port_has_the_same_certificates_and_follows_their_files(tmp_path, keys):
    def lists(authority, own=None):
        context = ssl.create_default_context(cafile=keys / f"{authority}.pem")
        if own:
            context.load_cert_chain(keys / f"{own}.pem", keys / f"{own}.key")
        with closing(HTTPSConnection(server.http_address, timeout=60, context=context)) as connection:
            try:
                headers = {"content-type": "application/json"}
                connection.request("POST", "/splathloc.v1.Localizer/ListScenes", "{}", headers)
                return connection.getresponse().status == 200
            except OSError:
                return False

    live = shutil.copytree(keys, tmp_path / ".keys")
    flags = *tls_flags(live), "--tls-client-ca", str(live / "robot.pem"), "--http-listen", "127.0.0.1:0"
    with running_server(tmp_path, *flags, env={"SPLATHLOC_POLL_SECONDS": "0.05"}) as server:
        assert [lists("server", own) for own in ("robot", "stranger", None)] == [True, False, False]
        for source, target in (("robot", "server.pem"), ("robot", "server.key"), ("stranger", "robot.pem")):
            shutil.copyfile((keys / target).with_stem(source), live / target)
        eventually(lambda: lists("robot", "stranger"))
        assert [lists("robot", own) for own in ("robot", None)] == [False, False]


@pytest.mark.parametrize("key", ["robot.key", "absent.key", "tokens"])
def test_key_that_does_not_fit_the_certificate_is_named(keys, key):
    with pytest.raises(InputError, match=key):
        Certificates(keys / "server.pem", keys / key, None)


def test_token_file_from_windows_with_quoted_scenes(tmp_path):
    (tmp_path / "tokens").write_text(f'{ONE_ROOM}\t"hall 2" café\r\n', encoding="utf-16")
    access = Authenticator(tmp_path / "tokens").access([("authorization", f"bearer {ONE_ROOM}")])
    assert access.scenes == {"hall 2", "café"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# none yet\n", "no token"),
        ("hunter2\n", "16 or more"),
        (f"{ONE_ROOM} room\n{ONE_ROOM}\n", "line 2: this token is already listed"),
        (f"{ONE_ROOM} 'hall\n", "quote"),
        (f"{ONE_ROOM} write=yes\n", "true or false"),
        (f"{ONE_ROOM} write=false write=true\n", "twice"),
        (f"{ONE_ROOM} name=\n", "name= takes"),
        (f"{ONE_ROOM} #2-dock\n", "line 1: its # could start a comment"),
        (f"{ONE_ROOM} dock#2\n", "line 1: its # could start a comment"),
        (f"{ONE_ROOM} hall 'dock'#2\n", "line 1: its # could start a comment"),
    ],
)
def test_bad_token_file_is_refused_without_quoting_it(tmp_path, text, cause):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        Authenticator(tmp_path / "tokens")
    assert text.split()[0] not in str(raised.value)


def scope(authenticator, token):
    try:
        return authenticator.access([("authorization", f"Bearer {token}")]).scenes
    except Refusal:
        return "refused"


@pytest.mark.parametrize(
    ("rest", "scenes"),
    [
        ("# the operator's", None),
        ("## all #", None),
        ("room #robot's", {"room"}),
        ('"#2-dock" dock\\#2 # two docks', {"#2-dock", "dock#2"}),
    ],
)
def test_comments_and_quoted_hashes_are_told_apart(tmp_path, rest, scenes):
    (tmp_path / "tokens").write_text(f"{ONE_ROOM} {rest}\n")
    assert scope(Authenticator(tmp_path / "tokens"), ONE_ROOM) == scenes


@pytest.mark.parametrize(
    ("rest", "name", "write", "opened"),
    [
        ("write=true", "", True, "all"),
        ("acme-* name='Acme Inc' write=true", "Acme Inc", True, ["acme-1", "acme-*"]),
        ('"write=true" "acme-*"', "", False, ["acme-*", "write=true"]),
        ('"hall [2] "* *-1', "", False, ["acme-1", "hall [2] east"]),
        ("acme-? hall*", "", False, ["hall [2] east"]),
    ],
)
def test_line_gives_a_name_the_right_to_write_and_patterns(tmp_path, rest, name, write, opened):
    (tmp_path / "tokens").write_text(f"{ONE_ROOM} {rest}\n")
    access = Authenticator(tmp_path / "tokens").access([("authorization", f"Bearer {ONE_ROOM}")])
    scenes = ["acme-1", "acme-*", "acme", "ACME-2", "hall [2] east", "write=true"]
    assert (access.name, access.write) == (name, write)
    assert list(filter(access.allows, scenes)) == (scenes if opened == "all" else opened)


def test_scope_of_each_token_is_logged_at_start(server):
    eventually(lambda: len(server.events("token")) == 2)
    assert [(event["line"], event["scenes"]) for event in server.events("token")] == [
        (2, "all"),
        (3, ["room"]),
    ]


def test_second_token_on_a_line_is_not_logged_as_a_scene(tmp_path, caplog):
    (tmp_path / "tokens").write_text(f"{ONE_ROOM} attic {EVERYWHERE}\n")
    Authenticator(tmp_path / "tokens").log_scopes(["room"])
    assert [record.fields["unknown"] for record in caplog.records] == [["aaaa...", "attic"]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{ONE_ROOM} hall\n", ["refused", {"hall"}]),
        (f"typo\n{ONE_ROOM} room\n", ["refused", {"room"}]),
        (f"{EVERYWHERE}\n{ONE_ROOM} #2-dock\n", [None, "refused"]),
        (f"{EVERYWHERE}\n{EVERYWHERE} room\n", ["refused", "refused"]),
        ("", ["refused", "refused"]),
        (None, [None, {"room"}]),
    ],
    ids=["revoked", "bad line", "ambiguous", "twice", "emptied", "unreadable"],
)
def test_changed_token_file_never_opens_more_than_it_says(tmp_path, text, expected):
    path = tmp_path / "tokens"
    path.write_text(f"{EVERYWHERE}\n{ONE_ROOM} room\n")
    authenticator = Authenticator(path)
    path.unlink() if text is None else path.write_text(text)
    authenticator.reload()
    assert scope(authenticator, EVERYWHERE) is None, "the file may have been half written"
    authenticator.reload()
    assert [scope(authenticator, token) for token in (EVERYWHERE, ONE_ROOM)] == expected


def test_revocation_outlasts_a_read_error(tmp_path, monkeypatch):
    (tmp_path / "tokens").write_text(f"{EVERYWHERE}\n")
    authenticator = Authenticator(tmp_path / "tokens")
    (tmp_path / "tokens").write_text(f"{ONE_ROOM}\n")
    with monkeypatch.context() as patch:
        patch.setattr("splathloc.service.rpc.auth.read_lines", Mock(side_effect=InputError("I/O error.")))
        assert not any(authenticator.reload() for _ in range(3))
    assert authenticator.reload()
    assert scope(authenticator, EVERYWHERE) == "refused"


def test_token_is_revoked_and_certificate_renewed_without_a_restart(tmp_path, keys):
    live, frames = shutil.copytree(keys, tmp_path / ".keys"), queue.Queue()
    flags = *tls_flags(live), "--token-file", str(live / "tokens")
    with (
        running_server(tmp_path, *flags, env={"SPLATHLOC_POLL_SECONDS": "0.05"}) as server,
        connect(server, keys, ONE_ROOM) as robot,
    ):
        stream = robot.stream(iter(frames.get, None))
        frames.put(b"")
        next(stream)
        shutil.copyfile(keys / "stranger.pem", live / "server.pem")
        eventually(lambda: server.events("certificates_failed"))  # the key is still the old one
        with connect(server, keys, EVERYWHERE) as operator:
            operator.list_scenes()

        shutil.copyfile(keys / "stranger.key", live / "server.key")
        eventually(lambda: server.events("certificates_loaded"))
        with Client(server.address, token=EVERYWHERE, tls=Tls(keys / "stranger.pem"), retries=0) as operator:
            operator.list_scenes()
        frames.put(b"")
        next(stream)

        (live / "tokens").write_text(f"{EVERYWHERE}\n")
        eventually(lambda: len(server.events("token")) == 3)
        frames.put(b"")
        with pytest.raises(Unauthenticated, match="revoked"):
            next(stream)
        frames.put(None)
        assert not metric(server, "splathloc_queue_bytes")

"""Maps and anchors over the network."""

import asyncio
import json
import os
import queue
import shutil
from dataclasses import replace

import grpc
import numpy as np
import pytest

from splathloc.errors import InputError
from splathloc.geometry.pose import from_step
from splathloc.publishing.marks import Marks
from splathloc.publishing.reframing import publish_reframed
from splathloc.scenes.anchors import read_anchors
from splathloc.scenes.manifest_file import encode_manifest, read_manifest
from splathloc.scenes.store import load_map, open_map, publish_map
from splathloc.service.process import running_server
from splathloc_client import (
    Anchor,
    AsyncClient,
    Client,
    Conflict,
    InvalidRequest,
    PermissionDenied,
    SceneNotFound,
)
from splathloc_client.v1 import maps_pb2 as pb
from splathloc_client.v1.maps_pb2_grpc import MapsStub
from tests.cli.commands import run
from tests.frozen import frozen_copy
from tests.service.support import assert_at, eventually

WRITER, READER, RIVAL = "w" * 24, "r" * 24, "x" * 24
DOOR = from_step([0.5, -1, 0.8, 0.1, 0.2, 0.3]).matrix


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    (folder / ".tokens").write_text(
        f"{WRITER} name=acme write=true acme-*\n{READER}\n{RIVAL} write=true x-*\n"
    )
    return folder


@pytest.fixture(scope="module")
def server(store, flags):
    """It looks at its folder only when a call has changed it."""
    env = {"SPLATHLOC_POLL_SECONDS": "1000", "SPLATHLOC_MAX_MAP_MB": "50"}
    with running_server(store, "--token-file", str(store / ".tokens"), *flags, env=env) as running:
        yield running
        assert not running.events("fault")


@pytest.fixture
def client(server, store):
    with Client(server.address, token=WRITER, timeout=120, retries=0) as connected:
        yield connected
        for scene in connected.list_scenes():
            connected.delete(scene.name)
    eventually(lambda: list(store.iterdir()) == [store / ".tokens"])


@pytest.fixture
def local(tmp_path, room_map):
    return shutil.copytree(room_map, tmp_path / "acme-room")


def rebuilt(folder):
    """Publishes a version with other tensors, in the same frame."""
    scene = load_map(folder)
    return publish_map(replace(scene, decoder=scene.decoder * 1.01), folder).version


def reframe(folder):
    """Returns the 4x4 that takes old points to new ones."""
    scene, floor = open_map(folder), np.array([[0, 0, 0], [1, 0, 0.2], [0, 1, 0.0]])
    frame = Marks(floor[:2], 3.0, "m", np.array([0.3, 0.2, 0.06]), floor).frame_in(scene)
    publish_reframed(scene, frame, folder)
    return frame.matrix


def anchors(client, **options):
    return {each.name: each.world_from_anchor.matrix for each in client.list_anchors("acme-room", **options)}


def parts(folder, scene="acme-room"):
    header = pb.MapHeader(manifest=(folder / "manifest.json").read_bytes())
    name = json.loads(header.manifest)["tensors"]["name"]
    chunk = pb.Chunk(file=name, data=(folder / name).read_bytes())
    return [pb.PushMapRequest(push=pb.Push(scene=scene, header=header)), pb.PushMapRequest(chunk=chunk)]


@pytest.fixture
def raw_push(server):
    with grpc.insecure_channel(server.address) as channel:
        metadata = [("authorization", f"Bearer {WRITER}")]
        yield lambda messages: MapsStub(channel).PushMap.future(iter(messages), 60, metadata)


def test_map_is_pushed_replaced_rolled_back_pulled_and_deleted(client, local, room, tmp_path):
    photo, first = room.query_photos[0], client.push(local)
    assert (first.name, first.version, first.loaded) == ("acme-room", read_manifest(local).version, True)
    assert_at(client.localize(photo.path, room.camera, scene="acme-room"), photo)
    with pytest.raises(Conflict, match=r"^acme-room has no previous version"):
        client.rollback("acme-room")
    second = rebuilt(local)
    assert client.push(local).version == second
    assert client.localize(photo.path, room.camera).map_version == second
    assert client.rollback("acme-room").version == first.version
    client.pull("acme-room", tmp_path / "copy")
    assert open_map(tmp_path / "copy").version == first.version
    with pytest.raises(FileExistsError):
        client.pull("acme-room", local)
    client.delete("acme-room")
    with pytest.raises(SceneNotFound):
        client.localize(photo.path, room.camera, scene="acme-room")


def test_only_the_files_that_the_server_lacks_are_sent(client, store, tmp_path):
    def sent():
        totals = [0]
        client.push(site, "acme-site", progress=lambda done, _: totals.append(done))
        return totals[-1]

    site = frozen_copy("format-2-blocks", tmp_path / "site").folder
    manifest = read_manifest(site)
    assert [sent(), sent()] == [manifest.size, 0]
    damaged = manifest.blocks[0].tensors
    (store / "acme-site" / damaged.name).write_bytes(bytes(damaged.size))
    assert sent() == damaged.size
    client.pull("acme-site", tmp_path / "copy")


def test_push_into_another_frame_needs_force(client, local, other_room_map):
    kept = client.push(local)
    with pytest.raises(Conflict, match=f"in frame {kept.frame_id} .* --force"):
        client.push(other_room_map, "acme-room")
    assert client.push(other_room_map, "acme-room", force=True).frame_id != kept.frame_id


def test_push_that_is_cut_off_or_overtaken_changes_nothing(client, store, local, raw_push):
    def start():
        messages, (header, chunk) = queue.Queue(), parts(local)
        messages.put(header)
        call = raw_push(iter(messages.get, None))
        eventually(lambda: set((store / "acme-room").iterdir()) > before)
        messages.put(chunk)
        return call, messages

    version = client.push(local).version
    before = set((store / "acme-room").iterdir())
    rebuilt(local)
    call, messages = start()
    call.cancel()
    messages.put(None)
    eventually(lambda: set((store / "acme-room").iterdir()) == before)
    assert read_manifest(store / "acme-room").version == version

    call, messages = start()
    rebuilt(local)
    version = client.push(local).version
    messages.put(None)
    assert call.code() == grpc.StatusCode.ABORTED
    assert read_manifest(store / "acme-room").version == version


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda push, chunk: setattr(chunk, "data", chunk.data[:-1]), "bytes where the manifest says"),
        (lambda push, chunk: setattr(chunk, "data", chunk.data + b"!"), "beyond the size"),
        (lambda push, chunk: setattr(chunk, "data", chunk.data[::-1]), "checksum"),
        (lambda push, chunk: setattr(chunk, "file", "../manifest.json"), "does not name"),
        (lambda push, chunk: setattr(push.header, "manifest", b"{"), "not JSON"),
        (lambda push, chunk: setattr(push.header, "anchors", b"[]"), "anchors.json is damaged"),
        (lambda push, chunk: setattr(push, "scene", "acme-room/../x-room"), "no slash"),
    ],
    ids=["short", "long", "garbled", "path", "manifest", "anchors", "name"],
)
def test_bad_push_is_refused_by_its_cause(client, store, local, raw_push, spoil, cause):
    first, second = parts(local)
    spoil(first.push, second.chunk)
    call = raw_push([first, second])
    assert (call.code(), cause in call.details()) == (grpc.StatusCode.INVALID_ARGUMENT, True), call.details()
    assert str(store) not in call.details()
    assert not client.list_scenes()


def test_map_that_is_too_large_or_that_the_server_cannot_serve_is_refused(client, local):
    kept, manifest = client.push(local), read_manifest(local)

    def push_with(**changes):
        (local / "manifest.json").write_bytes(
            encode_manifest(manifest.model_copy(update=changes), kept.frame_id)
        )
        client.push(local)

    with pytest.raises(InvalidRequest, match="max_map_mb"):
        push_with(tensors=manifest.tensors.model_copy(update={"size": 51 << 20}))
    networks = manifest.scene.networks
    other_weights = networks.model_copy(update={"weights": dict.fromkeys(networks.weights, "0" * 64)})
    with pytest.raises(Conflict, match="weights"):
        push_with(scene=manifest.scene.model_copy(update={"networks": other_weights}))
    assert [scene.version for scene in client.list_scenes()] == [kept.version]


def changes(client, local, scene):
    return [
        lambda: client.pull(scene, local.with_name("copy")),
        lambda: client.rollback(scene),
        lambda: client.delete(scene),
        lambda: client.set_anchors(scene, [Anchor("door", DOOR)], frame_id="0" * 12),
        lambda: client.delete_anchors(scene, ["door"]),
    ]


@pytest.mark.parametrize("damage", ["pipe", "link", "size"])
def test_push_sends_only_the_maps_own_plain_files(client, local, tmp_path, damage):
    (tensors,) = local.glob("*.safetensors")
    outside = tensors.rename(tmp_path / "outside")
    if damage == "pipe":
        os.mkfifo(tensors)
    elif damage == "link":
        tensors.symlink_to(outside)
    else:
        tensors.write_bytes(outside.read_bytes() + b".")
    with pytest.raises(InvalidRequest, match=f"{tensors} is damaged"):
        client.push(local, progress=lambda *_: pytest.fail("something was sent"))


def test_only_a_token_that_says_so_may_write_or_pull(server, tight_server, client, local):
    client.push(local)
    for address, token, scene in (
        (server.address, READER, "acme-room"),
        (tight_server.address, None, "room"),
    ):
        with Client(address, token=token) as other:
            assert other.list_anchors(scene) == []
            for call in (lambda: other.push(local, scene), *changes(other, local, scene)):  # noqa: B023
                with pytest.raises(PermissionDenied, match="write=true"):
                    call()


def test_another_tenant_cannot_touch_or_detect_a_scene(server, client, local):
    client.push(local)
    with Client(server.address, token=RIVAL) as rival:
        for scene in ("acme-room", "acme-none"):
            for call in (lambda: rival.list_anchors(scene), *changes(rival, local, scene)):  # noqa: B023
                with pytest.raises(SceneNotFound):
                    call()
            with pytest.raises(PermissionDenied, match="does not open"):
                rival.push(local, scene)


def test_anchors_survive_a_push_and_move_with_reframe_and_rollback(client, local):
    old = client.push(local).frame_id
    client.set_anchors("acme-room", [Anchor("door", DOOR, '{"é": 1}')], frame_id=old)
    rebuilt(local)
    client.push(local)
    assert [(each.name, each.data) for each in client.list_anchors("acme-room")] == [("door", '{"é": 1}')]

    new_from_old = reframe(local)
    new = client.push(local, force=True).frame_id
    moved = anchors(client)["door"]
    scale = np.cbrt(np.linalg.det(new_from_old))
    np.testing.assert_allclose(moved, new_from_old @ DOOR / [scale, scale, scale, 1], atol=1e-9)
    np.testing.assert_allclose(anchors(client, frame_id=old)["door"], DOOR, atol=1e-9)

    client.set_anchors("acme-room", [Anchor("twin", moved)], frame_id=new)
    client.rollback("acme-room")
    np.testing.assert_allclose(list(anchors(client).values()), [DOOR, DOOR], atol=1e-9)


def test_anchors_are_never_served_in_an_unrelated_frame(client, local, other_room_map):
    old = client.push(local).frame_id
    client.set_anchors("acme-room", [Anchor("door", DOOR)], frame_id=old)
    new = client.push(other_room_map, "acme-room", force=True).frame_id
    assert not anchors(client)
    for call in (anchors, lambda client, **frame: client.set_anchors("acme-room", [], **frame)):
        with pytest.raises(Conflict, match=f"now in frame {new}"):
            call(client, frame_id=old)
    client.set_anchors("acme-room", [Anchor("door", np.eye(4))], frame_id=new)
    client.rollback("acme-room")
    np.testing.assert_allclose(anchors(client)["door"], DOOR, atol=1e-9)


def test_push_of_an_older_copy_undoes_no_change_to_the_anchors(client, local, tmp_path):
    frame_id = client.push(local).frame_id
    client.set_anchors("acme-room", [Anchor(name, np.eye(4)) for name in ("door", "desk")], frame_id=frame_id)
    client.pull("acme-room", tmp_path / "copy")
    client.set_anchors("acme-room", [Anchor("door", DOOR)], frame_id=frame_id)
    client.delete_anchors("acme-room", ["desk", "absent"])
    client.push(tmp_path / "copy", "acme-room")
    assert list(anchors(client)) == ["door"]
    np.testing.assert_allclose(anchors(client)["door"], DOOR, atol=1e-9)
    client.push(tmp_path / "copy", "acme-new")
    assert [each.name for each in client.list_anchors("acme-new")] == ["desk", "door"]


@pytest.mark.parametrize(
    ("anchor", "cause"),
    [
        (Anchor("", DOOR), "name"),
        (Anchor("a\nb", DOOR), "not printable"),
        (Anchor("a", DOOR, "x" * 1025), "data"),
        (Anchor("a", None), "world_from_anchor is missing"),
    ],
)
def test_one_bad_anchor_stores_none(client, local, anchor, cause):
    frame_id = client.push(local).frame_id
    with pytest.raises(InvalidRequest, match=cause):
        client.set_anchors("acme-room", [Anchor("good", DOOR), anchor], frame_id=frame_id)
    assert not anchors(client)


def test_deleting_a_scene_that_is_a_link_leaves_its_target(client, store, local):
    (store / "acme-link").symlink_to(local)
    client.push(local)  # so that the server looks
    client.delete("acme-link")
    assert open_map(local).version == client.list_scenes()[0].version


def test_async_client_has_the_same_calls(server, client, local, tmp_path):
    async def main():
        async with AsyncClient(server.address, token=WRITER) as remote:
            first = await remote.push(local)
            await remote.set_anchors(
                "acme-room", [Anchor(name, DOOR) for name in "ab"], frame_id=first.frame_id
            )
            await remote.delete_anchors("acme-room", ["a"])
            rebuilt(local)
            await remote.push(local)
            assert (await remote.rollback("acme-room")).version == first.version
            assert [each.name for each in await remote.list_anchors("acme-room")] == ["b"]
            await remote.pull("acme-room", tmp_path / "copy")
            await remote.delete("acme-room")
            return first.version, await remote.list_scenes()

    version, left = asyncio.run(main())
    assert (version, left) == (read_manifest(tmp_path / "copy").version, [])


def test_commands(server, client, local, other_room_map, tmp_path):
    (tmp_path / "token").write_text(WRITER)
    at = "--server", server.address, "--token-file", tmp_path / "token"
    first = read_manifest(local)
    assert f"acme-room is now version {first.version}" in run("push", local, *at).stdout
    client.set_anchors("acme-room", [Anchor("door", DOOR)], frame_id=first.scene.frame_id)
    with pytest.raises(InputError, match="--force"):
        run("push", other_room_map, "--scene", "acme-room", *at)
    run("push", other_room_map, "--scene", "acme-room", "--force", *at)
    assert "THE FRAME HAS CHANGED" in run("pull", "acme-room", local, *at).stderr
    assert read_manifest(local).version == read_manifest(other_room_map).version
    run("rollback", local)
    assert [each.name for each in read_anchors(local).in_frame(read_manifest(local).scene.frame_id)] == [
        "door"
    ]
    assert "THE FRAME HAS CHANGED" in run("rollback", "acme-room", *at).stderr
    assert [scene["version"] for scene in json.loads(run("list", "--json", *at).stdout)] == [first.version]
    run("delete", "acme-room", *at)
    assert run("list", *at).stdout == ""
    with pytest.raises(InputError, match="does not exist"):
        run("pull", "acme-room", tmp_path / "absent", *at)
    assert not (tmp_path / "absent").exists()

"""Builds on the local Ray, and serves the result from it."""

import pytest

from splathloc.captures.capture import Capture
from splathloc.demo.room import write_text_model
from splathloc.scenes.store import read_manifest
from tests.cli.commands import spawn
from tests.service.support import assert_at
from tests.sites import OTHER, placed

pytestmark = pytest.mark.cluster


def test_blocks_are_built_as_tasks_and_their_map_is_served(cluster, client, maps, room, other_room, tmp_path):
    import ray

    capture = Capture((*room.mapping_photos[::2], *placed(other_room.mapping_photos[::2], OTHER, "other")))
    (tmp_path / "walk/images").mkdir(parents=True)
    for photo in capture.photos:
        (tmp_path / "walk/images" / photo.name).write_bytes(photo.path.read_bytes())
    write_text_model(capture.photos, tmp_path / "walk")
    (tmp_path / "quick.toml").write_text("[build]\nsteps = 200\nblock_photos = 16\n")
    flags = "--preset", "fast", "--config", tmp_path / "quick.toml", "--device", "cpu"

    built = spawn(
        "build", tmp_path / "walk", maps / "site", *flags, "--ray", ray.get_runtime_context().gcs_address
    )
    assert built.returncode == 0, built.stderr
    assert len(read_manifest(maps / "site").blocks) == 2
    logs = "".join(path.read_text() for path in cluster.logs.glob("worker-*.out"))
    assert logs.count(":task_name:_build") >= 1
    for photo in (room.query_photos[12], *placed(other_room.query_photos[12:13], OTHER, "other")):
        assert_at(client.localize(photo.path, room.camera, scene="site"), photo)

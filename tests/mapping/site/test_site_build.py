import pytest

from splathloc.captures.capture import Capture
from splathloc.mapping import build
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import open_map, read_manifest
from tests.sites import OTHER, SITE_SETTINGS, placed


def test_each_room_gets_blocks_with_a_frame_of_their_own_and_one_vocabulary(site_map):
    manifest, site = read_manifest(site_map), open_map(site_map)
    rooms = [{name.split("-")[0] for name in block.views} for block in manifest.blocks]
    assert rooms == [{"frame"}, {"frame"}, {"other"}, {"twin"}]
    assert set(manifest.blocks[0].views) & set(manifest.blocks[1].views)
    assert [round(block.scene.origin[0] / 6) for block in manifest.blocks] == [0, 0, 2, 1]
    assert len(manifest.views) == 48
    assert all(block.load().vocabulary.equal(site.vocabulary) for block in site.blocks)


def test_an_interrupted_build_goes_on_at_its_block(room, other_room, tmp_path, monkeypatch, device):
    capture = Capture(
        (*room.mapping_photos[:18:2], *placed(other_room.mapping_photos[:18:2], OTHER, "other"))
    )
    settings, build_block, started = BuildSettings(**SITE_SETTINGS | {"steps": 5}), build.build_block, []

    def interrupted_once(job, folder):
        started.append(job.capture.photos[0].name.split("-")[0])
        if len(started) == 2:
            raise KeyboardInterrupt
        return build_block(job, folder)

    monkeypatch.setattr(build, "build_block", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        build.build_map(capture, tmp_path / "map", settings, device=device)
    monkeypatch.setattr(build, "survey", pytest.fail)
    manifest = build.build_map(capture, tmp_path / "map", settings, device=device)
    assert started == ["frame", "other", "other"]
    assert {path.name for path in (tmp_path / "map").iterdir()} == {
        "manifest.json",
        *(f.name for f in manifest.files),
    }

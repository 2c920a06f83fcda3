from dataclasses import replace
from unittest.mock import Mock

import pytest

from splathloc.captures.capture import Capture
from splathloc.geometry.earth import Up
from splathloc.mapping import block, build
from splathloc.mapping.block import BlockJob
from splathloc.mapping.settings import BuildSettings
from splathloc.scenes.store import open_map, read_manifest
from tests.sites import OTHER, SITE_SETTINGS, placed


def test_each_room_gets_blocks_with_a_frame_of_their_own_and_one_vocabulary(site_map):
    manifest, site = read_manifest(site_map), open_map(site_map)
    rooms = [{name.split("-")[0] for name in each.views} for each in manifest.blocks]
    assert rooms == [{"frame"}, {"frame"}, {"other"}, {"twin"}]
    assert set(manifest.blocks[0].views) & set(manifest.blocks[1].views)
    assert [round(each.scene.origin[0] / 6) for each in manifest.blocks] == [0, 0, 2, 1]
    assert len(manifest.views) == 48
    assert all(each.load().vocabulary.equal(site.vocabulary) for each in site.blocks)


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
        *("manifest.json", ".published.json"),
        *(f.name for f in manifest.files),
    }


def test_a_build_is_resumed_only_with_the_same_labels_weights_and_splats(room, room_map, monkeypatch, device):
    job, scene = BlockJob(Capture(room.mapping_photos), BuildSettings(), device), open_map(room_map)
    labels = {"unit": "ft", "up": Up(direction=(0, 0, 1), sigma=0, source="floor"), "earth": Mock()}
    others = [replace(job, capture=replace(job.capture, **{name: labels[name]})) for name in labels]
    others += [replace(job, splats=scene.gaussians), replace(job, vocabulary=scene.vocabulary)]
    seen = [each.fingerprint for each in (job, *others)]
    assert replace(job).fingerprint == seen[0]
    retrained = scene.info.networks.model_copy(update={"weights": {"xfeat.pt": "0" * 64}})
    monkeypatch.setattr(block, "load_networks", lambda *_: Mock(record=retrained))
    assert len({*seen, job.fingerprint}) == len(seen) + 1

import asyncio
import shutil
from contextlib import closing

import pytest

from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes.store import open_map, read_manifest
from splathloc.service.maps.loading import Loader
from splathloc.service.maps.registry import Registry
from splathloc.service.process import running_server
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client import Client, Near
from tests.service.support import assert_at, metric
from tests.sites import OTHER, placed


@pytest.fixture
def store(site_map, tmp_path):
    return shutil.copytree(site_map, tmp_path / "maps" / "site").parent


def test_a_site_larger_than_the_budget_is_served_within_it(store, room, other_room, flags):
    site = open_map(store / "site")
    budget = site.nbytes + 1.5 * max(block.load().nbytes for block in site.blocks)
    others = placed(other_room.query_photos[10:13], OTHER, "other")
    with (
        running_server(store, "--memory-budget-mb", str(budget / 2**20), *flags) as server,
        Client(server.address, timeout=120) as client,
    ):
        for result, photo in zip(
            client.localize_batch([p.path for p in others], room.camera), others, strict=True
        ):
            assert_at(result, photo)
        for photo in room.query_photos[::11]:
            assert_at(
                client.localize(photo.path, room.camera, near=Near(position=(0, 0, 1), radius=2.5)), photo
            )
            assert site.nbytes < metric(server, "splathloc_map_bytes", scene="site") <= budget
        assert [each.route for each in client.stream([p.path for p in others], room.camera)][1:] == [
            "prior"
        ] * 2


def test_a_site_with_one_damaged_block_is_not_loaded(store, device):
    with (store / "site" / read_manifest(store / "site").blocks[0].tensors.name).open("r+b") as file:
        file.seek(100_000)
        file.write(b"damage")
    with closing(Registry(store, Loader(LocalizationSettings(), device, None), Metrics())) as registry:
        asyncio.run(registry.refresh())
        assert registry.failed() == ["site"]

import errno
import itertools
import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from splathloc.errors import InputError, MapChanged
from splathloc.scenes.files import staging
from splathloc.scenes.store import load_map, move_map, publish_map, read_manifest, roll_back
from splathloc.scenes.versions import previous_manifest, version_in
from tests.scenes.test_store import changed, names

CHANGES = ("replace", "unlink", "write_bytes", "hardlink_to", "mkdir", "rmdir")


@pytest.fixture(scope="module")
def maps(room_map, tmp_path_factory):
    """Four versions, each in a folder of its own."""
    folders = [tmp_path_factory.mktemp("version") for _ in range(4)]
    for factor, folder in enumerate(folders, 2):
        publish_map(changed(room_map, factor), folder)
    return folders


@pytest.fixture
def versions(maps):
    return list(map(version_in, maps))


def published(source, folder, **options):
    with staging(folder) as stage:
        shutil.copytree(source, stage, copy_function=os.link, dirs_exist_ok=True)
        return move_map(stage, folder, **options)


@pytest.fixture
def folder(maps, tmp_path):
    """Version 1 is live, and version 0 the previous one."""
    for source in maps[:2]:
        published(source, tmp_path / "map")
    return tmp_path / "map"


def state(folder):
    return load_map(folder).version, previous_manifest(folder).version


def assert_tidy(folder):
    live, previous = read_manifest(folder), load_map(folder / ".previous") and previous_manifest(folder)
    assert names(folder) == {
        *("manifest.json", live.tensors.name),
        *(".previous/manifest.json", f".previous/{previous.tensors.name}"),
    }


def before_each_change(patch, call):
    def preceded(method):
        return lambda *arguments, **options: (call(), method(*arguments, **options))[1]

    for name in CHANGES:
        patch.setattr(Path, name, preceded(getattr(Path, name)))


@pytest.mark.parametrize("writer", ["publish", "roll back"])
def test_a_writer_killed_at_any_step_has_done_all_or_nothing(maps, versions, folder, tmp_path, writer):
    kills = []  # the folder as it was before each step
    with pytest.MonkeyPatch.context() as patch:
        before_each_change(
            patch,
            lambda: kills.append(shutil.copytree(folder, tmp_path / str(len(kills)), copy_function=os.link)),
        )
        published(maps[2], folder) if writer == "publish" else roll_back(folder)
    outcomes = (versions[1], versions[0]), (versions[2 if writer == "publish" else 0], versions[1])
    assert tuple(found for found, _ in itertools.groupby(map(state, kills))) == outcomes
    for killed in kills:
        live, previous = state(killed)
        roll_back(killed)
        assert state(killed) == (previous, live)
        assert_tidy(killed)


def test_a_disk_that_fails_from_any_step_on_loses_nothing(maps, versions, folder, tmp_path):
    for failing in itertools.count():
        own, steps = (
            shutil.copytree(folder, tmp_path / str(failing), copy_function=os.link),
            itertools.count(),
        )

        def step(steps=steps, failing=failing):
            if next(steps) >= failing:
                raise OSError(errno.EIO, "Input/output error")

        with pytest.MonkeyPatch.context() as patch:
            before_each_change(patch, step)
            try:
                expected = published(maps[2], own).version, versions[1]
            except InputError:
                expected = versions[1], versions[0]
        assert state(own) == expected
        if next(steps) <= failing:
            break


@pytest.mark.parametrize("release", ["this", "0.2"])
def test_rollback_works_on_a_full_disk(versions, folder, monkeypatch, release):
    if release == "0.2":
        (folder / ".published.json").unlink()
    for owner, name in ((Path, "write_bytes"), (shutil, "copyfile")):
        monkeypatch.setattr(owner, name, Mock(side_effect=OSError(errno.ENOSPC, "No space left on device")))
    for expected in ((versions[0], versions[1]), (versions[1], versions[0])):
        roll_back(folder)
        assert state(folder) == expected
        assert_tidy(folder)


@pytest.mark.parametrize("renamed", [True, False], ids=["renamed", "overwritten"])
def test_a_map_that_was_replaced_with_a_copy_is_the_previous_version(maps, versions, folder, renamed):
    shutil.copy(maps[2] / read_manifest(maps[2]).tensors.name, folder)
    copy = shutil.copy(maps[2] / "manifest.json", folder / ("incoming" if renamed else "manifest.json"))
    Path(copy).rename(folder / "manifest.json")
    assert state(folder) == (versions[2], versions[1])
    roll_back(folder)
    assert state(folder) == (versions[1], versions[2])
    assert_tidy(folder)


def test_a_copy_with_a_damaged_manifest_is_rolled_back(versions, folder):
    (folder / "manifest.json").write_text("{")
    assert roll_back(folder).version == load_map(folder).version == versions[1]


@pytest.mark.parametrize("made_from", [0, None], ids=["an older version", "no map"])
def test_a_version_replaces_only_the_one_that_it_was_made_from(maps, versions, folder, made_from):
    with pytest.raises(MapChanged):
        published(maps[2], folder, made_from="" if made_from is None else versions[made_from])
    assert state(folder) == (versions[1], versions[0])
    assert_tidy(folder)


def test_a_version_that_is_being_staged_outlives_another_writer(maps, folder):
    with staging(folder) as stage:
        published(maps[2], folder)
        assert stage.is_dir()


def test_a_first_version_that_never_came_leaves_no_folder(tmp_path):
    with staging(tmp_path / "map") as stage:
        (stage / "part").touch()
    assert not list(tmp_path.iterdir())

import hashlib
import json
import os
import shutil
import threading
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from splathloc.errors import DamagedMap, InputError, MapError
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.settings import LocalizationSettings
from splathloc.scenes import manifest_file
from splathloc.scenes.store import load_map, move_map, open_map, publish_map, read_manifest, roll_back

QUICK = LocalizationSettings(virtual_views=2, search_roll=False, keypoints=64)
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@pytest.fixture
def folder(room_map, tmp_path):
    return shutil.copytree(room_map, tmp_path / "room")


def tensor_file(folder):
    return next(folder.glob("scene-*"))


def resign(folder, fields, tensors=None):
    """Stores wrong content under right checksums, as a faulty writer would."""
    if tensors is not None:
        data = safetensors.torch.save(tensors)
        tensor_file(folder).write_bytes(data)
        fields["tensors"] |= {"size": len(data), "sha256": hashlib.sha256(data).hexdigest()}
    (folder / "manifest.json").write_text(
        json.dumps(fields | {"version": manifest_file._content_version(fields)})
    )


def test_a_map_survives_the_round_trip(room_map, tmp_path):
    scene = load_map(room_map)
    publish_map(scene, tmp_path / "copy")
    copy = load_map(tmp_path / "copy")
    assert (copy.info, copy.views.names) == (scene.info, scene.views.names)
    torch.testing.assert_close(copy.gaussians.tensors(), scene.gaussians.tensors(), atol=2e-3, rtol=0)
    np.testing.assert_array_equal(copy.landmarks.points, scene.landmarks.points)


def changed(folder, factor=2):
    scene = load_map(folder)
    return replace(scene, decoder=factor * scene.decoder)


def names(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()} - {
        ".published.json"
    }


def test_replacing_a_map_keeps_the_last_version_and_no_other(folder):
    second, third = (publish_map(changed(folder), folder) for _ in range(2))
    assert third.version == load_map(folder).version != second.version
    assert names(folder) == {
        *("manifest.json", third.tensors.name),
        *(".previous/manifest.json", f".previous/{second.tensors.name}"),
    }


@pytest.mark.parametrize("links", [True, False], ids=["hard links", "copies"])
def test_rolling_back_twice_loses_neither_version(folder, monkeypatch, links):
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", Mock(side_effect=PermissionError))
    first, second = read_manifest(folder), publish_map(changed(folder), folder)
    for expected in (first, second):
        assert roll_back(folder) == expected
        assert load_map(folder).version == expected.version
        assert len(names(folder)) == 4


def test_version_that_differs_only_in_its_manifest_can_be_rolled_back(folder):
    scene = load_map(folder)
    publish_map(replace(scene, info=scene.info.model_copy(update={"unit": "ft"})), folder)
    second = publish_map(replace(scene, info=scene.info.model_copy(update={"unit": "in"})), folder)
    assert second.tensors == roll_back(folder).tensors
    assert load_map(folder).info.unit == "ft"
    assert load_map(folder / ".previous").info.unit == "in"


def test_damaged_map_is_rolled_back_and_never_becomes_the_previous_version(folder):
    first = read_manifest(folder)
    for scene in [changed(folder, factor) for factor in (2, 3)]:
        publish_map(scene, folder)
        tensor_file(folder).write_bytes(b"short")
    assert roll_back(folder) == first


def test_rollback_needs_a_previous_version_that_is_whole(folder):
    with pytest.raises(MapError, match="no previous version"):
        roll_back(folder)
    live = publish_map(changed(folder), folder)
    tensor_file(folder / ".previous").write_bytes(b"short")
    with pytest.raises(MapError, match="damaged"):
        roll_back(folder)
    assert load_map(folder).version == live.version


def test_files_that_no_valid_manifest_names_outlive_a_new_version(folder):
    own = {"scene-garden.safetensors", "scene-0123456789ab.safetensors", ".partial", "notes.txt"}
    for name in own:
        (folder / name).write_text("mine")
    for _ in range(2):
        publish_map(changed(folder), folder)
    assert all((folder / name).read_text() == "mine" for name in own)


def test_manifest_that_cannot_be_read_is_set_aside_with_its_tensors(folder):
    scene, before = changed(folder), names(folder)
    (folder / "manifest.json").write_text('{"format_version": 99}')
    publish_map(scene, folder)
    assert before < names(folder)
    assert [path.read_text() for path in folder.glob("manifest-*")] == ['{"format_version": 99}']


def test_frame_id_follows_a_map_through_its_versions_and_differs_between_maps(folder, other_room_map):
    frame_id = read_manifest(folder).scene.frame_id
    assert publish_map(changed(folder), folder).scene.frame_id == frame_id
    assert read_manifest(other_room_map).scene.frame_id not in ("", frame_id)


def test_map_of_format_1_always_has_the_same_frame_id():
    assert load_map(Path(__file__).parents[1] / "compatibility/format-1/map").info.frame_id == "be24411bdc3b"


def test_a_reader_always_finds_a_whole_map(folder):
    scene = load_map(folder)
    factors = range(2, 12)
    writer = threading.Thread(
        target=lambda: [publish_map(replace(scene, decoder=k * scene.decoder), folder) for k in factors]
    )
    writer.start()
    seen = set()
    while writer.is_alive():
        seen.add(round(float(load_map(folder).decoder.norm() / scene.decoder.norm())))
    writer.join()
    assert len(seen) > 1
    assert seen <= {1, *factors}


@pytest.mark.parametrize(
    "own", [{"manifest.json"}, {"manifest.json", "scene-garden.safetensors"}, {".previous/manifest.json"}]
)
def test_a_folder_of_other_things_is_never_written(room_map, tmp_path, own):
    for name in own:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="is not a map"):
        publish_map(load_map(room_map), tmp_path)
    assert names(tmp_path) == own
    assert all((tmp_path / name).read_text() == "mine" for name in own)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "is not a map"),
        (lambda folder: tensor_file(folder).unlink(), "cannot be read"),
        (lambda folder: tensor_file(folder).write_bytes(b"short"), "has 5 bytes"),
        (lambda folder: os.truncate(tensor_file(folder), 1 << 40), "has 1099511627776 bytes"),
        (lambda folder: os.truncate(folder / "manifest.json", 1 << 40), "larger than 32 MiB"),
        (lambda folder: (folder / "manifest.json").write_text("[1e300]"), "1e300 is out of range"),
        (lambda folder: (folder / "manifest.json").write_text("[]"), "damaged"),
        (lambda folder: (folder / "manifest.json").write_text('{"format_version": 99}'), "Upgrade splathloc"),
    ],
)
def test_damage_is_named(folder, damage, message):
    damage(folder)
    with pytest.raises(MapError, match=message):
        load_map(folder)


@pytest.mark.parametrize("name", ["manifest.json", "scene-*"])
@pytest.mark.parametrize(
    ("stand_in", "message"),
    [
        (lambda path, _: os.mkfifo(path), "not a plain file"),
        (lambda path, _: path.mkdir(), "not a plain file"),
        (Path.symlink_to, "a link out of the map's folder"),
    ],
    ids=["pipe", "folder", "link"],
)
@pytest.mark.parametrize("source", ["room_map", "site_map"])
def test_only_plain_files_of_the_folder_are_read(request, tmp_path, source, name, stand_in, message):
    original = shutil.copytree(request.getfixturevalue(source), tmp_path / "original")
    for number, path in enumerate(original.glob(name)):
        folder = shutil.copytree(original, tmp_path / str(number), copy_function=os.link)
        (folder / path.name).unlink()
        stand_in(folder / path.name, path)
        with pytest.raises(DamagedMap, match=message):
            open_map(folder)


def test_links_to_the_folder_and_within_it_are_followed(folder, tmp_path):
    version = read_manifest(folder).version
    (folder / "..data").mkdir()  # as Kubernetes mounts a volume
    for path in (folder / "manifest.json", tensor_file(folder)):
        path.rename(folder / "..data" / path.name)
        path.symlink_to(f"..data/{path.name}")
    (tmp_path / "latest").symlink_to(folder)
    assert load_map(tmp_path / "latest").version == version


def test_a_new_version_cannot_overwrite_a_file_of_the_live_one(folder, tmp_path):
    forged = shutil.copytree(folder, tmp_path / "forged")
    tensors = safetensors.torch.load(tensor_file(forged).read_bytes())
    tensors["decoder"] = 2 * tensors["decoder"]
    resign(forged, json.loads((forged / "manifest.json").read_text()), tensors)
    with pytest.raises(DamagedMap, match="another content"):
        move_map(forged, folder)
    load_map(folder)


@seeded
@given(
    name=st.sampled_from(["manifest.json", "scene-*"]), place=st.floats(0, 0.999), bits=st.integers(1, 255)
)
def test_a_flipped_byte_is_refused_or_changes_nothing(room_map, tmp_path_factory, name, place, bits):
    folder = shutil.copytree(room_map, tmp_path_factory.getbasetemp() / "flipped", dirs_exist_ok=True)
    path = next(folder.glob(name))
    data = bytearray(path.read_bytes())
    data[int(place * len(data))] ^= bits
    path.write_bytes(data)
    try:
        loaded = load_map(folder)
    except MapError:
        return
    assert name == "manifest.json"  # one kind of white space became another
    assert loaded.info == read_manifest(room_map).scene


_CHANGES = {
    "drop a row": lambda t: t[1:],
    "drop a column": lambda t: t[..., 1:],
    "add an axis": lambda t: t[None],
    "empty": lambda t: t[:0],
    "zero": torch.zeros_like,
    "negate": lambda t: -t,
    "huge": lambda t: t.double().mul(3e4).to(t.dtype),
    "not a number": lambda t: t.double().mul(np.nan).to(t.dtype),
    "another type": lambda t: t.long(),
}


@seeded
@given(data=st.data())
def test_wrong_tensors_with_right_checksums_are_refused_or_harmless(room_map, tmp_path_factory, data):
    folder = shutil.copytree(room_map, tmp_path_factory.getbasetemp() / "resigned", dirs_exist_ok=True)
    tensors = safetensors.torch.load(tensor_file(folder).read_bytes())
    name, change = data.draw(st.sampled_from(sorted(tensors))), data.draw(st.sampled_from(sorted(_CHANGES)))
    tensors[name] = _CHANGES[change](tensors[name]).contiguous()
    resign(folder, json.loads((folder / "manifest.json").read_text()), tensors)
    try:
        pipeline = Pipeline(load_map(folder), QUICK, device=torch.device("cpu"))
    except MapError:
        return
    assert change not in {"add an axis", "another type"}
    pipeline.warm_up()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("scale", 0), ("focal", "wide"), ("camera", "PINHOLE 1"), ("preset", "best")),
        *(
            ("unit", "\ud800"),
            ("unit", "m\x1b[2J"),
            ("unit", "m" * 10**6),
        ),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_manifest_that_no_build_writes_is_refused(folder, key, value):
    fields = json.loads((folder / "manifest.json").read_text())
    fields["scene"][key] = value
    resign(folder, fields)
    with pytest.raises(MapError, match=key):
        load_map(folder)

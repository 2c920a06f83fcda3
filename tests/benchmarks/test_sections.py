import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import evidence_log
from benchmarks.__main__ import SECTIONS
from benchmarks.accuracy import in_world
from benchmarks.bench import Bench, measured
from benchmarks.scenes import foreign_photos
from benchmarks.viewer import refusals_by_coverage
from splathloc.demo.room import looking, write_text_model


@pytest.fixture
def bench(tmp_path, room, room_map, device):
    """The room as a scene, in a scratch folder that already holds its map."""
    scenes, maps = tmp_path / "scenes", tmp_path / "scratch" / "maps" / f"fast-{device}"
    shutil.copytree(room.mapping.parent, scenes / "room")
    write_text_model(room.mapping_photos[::3], scenes / "room" / "mapping")
    shutil.copytree(room_map, maps / "room")
    (maps / "room.json").write_text(json.dumps({"seconds": 123, "peak_bytes": 456e6}))
    return Bench(scenes, ["room"], "room", "room", tmp_path / "scratch", str(device), "fast", every=8)


def table(printed):
    return {cells[0]: cells[1:] for line in printed.splitlines() if len(cells := line[2:-2].split(" | ")) > 1}


def test_every_scene_and_kind_of_query_is_set_beside_the_baseline(bench, capsys):
    SECTIONS["comparison"](bench)
    builds, accuracy, times = map(table, capsys.readouterr().out.split("## ")[1:])
    assert (builds["room"][0], builds["room"][3]) == ("123 s", "456 MB")
    assert accuracy["room (3)"][:3] == accuracy["room (3)"][5:8] == ["3", "0", "0"]
    ours, _, theirs, ratio = map(float, times["room (3)"])
    assert (theirs - 0.5) / (ours + 0.5) - 0.05 <= ratio <= (theirs + 0.5) / (ours - 0.5) + 0.05
    assert "3 right, 0 wrong, 0 refused" in (bench.scratch / "comparison.svg").read_text()
    SECTIONS["ratios"](bench)
    assert {"Tracked", "Lone, beside a busy process"} < table(capsys.readouterr().out).keys()


def test_wrong_cameras_are_counted_by_their_outcome(bench, capsys):
    SECTIONS["cameras"](bench)
    rows = table(capsys.readouterr().out)
    assert dict(zip(rows["Scene"], rows["All"], strict=True))["Focal length +10%"] == "3, 0, 0, 0"


def test_the_score_is_fitted_to_the_log_and_replayed(bench, other_room, monkeypatch, capsys):
    shutil.copytree(other_room.queries, bench.scenes / "elsewhere" / "queries")
    cases = evidence_log._cases
    monkeypatch.setattr(evidence_log, "_cases", lambda bench: list(cases(bench))[:-1])  # without the building
    logged = evidence_log.evidence_log(bench)
    monkeypatch.setattr(
        "benchmarks.score.evidence_log",
        lambda _: [*logged, *(replace(each, scene="copy") for each in logged)],
    )
    SECTIONS["score"](bench)
    rows = table(capsys.readouterr().out)
    assert (rows["room"], rows["all, foreign"]) == (["3", "3", "0", "0", "0"], ["6", "0", "0", "0", "6"])
    assert json.loads((bench.scratch / "score.json").read_text())["weights"]["patches"] > 0


def test_a_gps_fix_finds_its_scene_among_scattered_copies(bench, monkeypatch, capsys):
    monkeypatch.setattr("benchmarks.many_scenes._COLUMNS", 1)
    SECTIONS["many-scenes"](bench)
    assert table(capsys.readouterr().out)["GPS"][0] == "3 of 3"


def test_a_refusal_is_counted_under_the_colour_of_its_petal(bench, room, tmp_path):
    backwards = room.scenery.shoot(looking([0.2, -0.8, 1.4], [0, -2, 1.2]), room.camera, tmp_path, "a.jpg")
    queries = [*room.query_photos[11:13], backwards]
    assert refusals_by_coverage(bench.pipeline("room"), queries) == ["0 of 2", "0 of 0", "1 of 1"]


def test_two_scenes_of_one_site_are_not_foreign_to_each_other(bench, room):
    for name in ("castle", "fountain"):
        shutil.copytree(room.queries, bench.scenes / name / "queries")
    assert {photo.path.parents[2].name for photo in foreign_photos(bench, "castle")} == {"room"}


def test_peak_memory_is_the_commands_own():
    ballast = np.ones(200_000_000, np.uint8)
    assert 50e6 < measured("timeit", "-n1", "-r1", "b'x' * 50_000_000").peak_bytes < ballast.nbytes / 2


def test_a_photo_in_another_world_sees_the_same_rays(room):
    photo, point, offset = room.query_photos[0], np.array([0.5, 2, 1]), (3e6, 4e6, 0)
    (moved,) = in_world([photo], 100, offset)
    expected = 100 * photo.camera_from_world.apply(point)
    assert moved.camera_from_world.apply(100 * point + offset) == pytest.approx(expected)

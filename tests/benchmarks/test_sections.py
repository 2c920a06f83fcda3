import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import evidence_log
from benchmarks.__main__ import SECTIONS
from benchmarks.accuracy import accuracy, in_world
from benchmarks.bench import Bench, measured
from benchmarks.ratios import ratios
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


def test_accuracy_sets_a_kept_map_beside_the_baseline(bench, capsys):
    accuracy(bench)
    header, _, *rows = (line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines()[3:])
    ours, baseline = (dict(zip(header, row, strict=True)) for row in rows)
    assert (ours["Scene (queries)"], ours["Build"], ours["Peak"]) == ("room (3)", "123 s", "456 MB")
    assert (baseline["Method"], baseline["5 cm, 5 deg"], ours["5 cm, 5 deg"]) == ("baseline", "100%", "100%")


def test_ratios_set_each_time_beside_the_baselines(bench, capsys):
    ratios(bench)
    rows = {
        what: cells
        for what, *cells in (line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines()[5:])
    }
    ours, theirs, ratio = (float(re.match(r"[\d.]+", cell)[0]) for cell in rows["room, median"])
    assert ratio == pytest.approx(theirs / ours, rel=0.05, abs=0.1)
    assert rows["room, build"][0] == "123 s"
    assert {"room, tracked frame", "room, beside a busy process"} < rows.keys()


def table(printed):
    return {cells[0]: cells[1:] for line in printed.splitlines() if len(cells := line[2:-2].split(" | ")) > 1}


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

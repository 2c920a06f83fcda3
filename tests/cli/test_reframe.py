import numpy as np
import pytest

from splathloc.errors import InputError
from splathloc.scenes.store import open_map, read_manifest
from tests.cli.commands import run
from tests.frozen import frozen_copy


def centres(folder):
    scene = open_map(folder)
    return dict(zip(scene.views.names, scene.info.frame.points_to_world(scene.views.centres), strict=True))


@pytest.mark.parametrize("layout", ["format-1", "format-2-blocks"])
def test_photos_can_stand_for_points(layout, tmp_path):
    folder = frozen_copy(layout, tmp_path / "map").folder
    first, *_, last = centres(folder)
    run("reframe", folder, "--distance", first, last, 12, "--unit", "ft", "--origin", last)
    after = centres(folder)
    assert after[last] == pytest.approx(0, abs=1e-6)
    assert np.linalg.norm(after[first]) == pytest.approx(12)
    assert read_manifest(folder).scene.unit == "ft"


def test_the_printed_matrix_converts_old_positions_and_info_names_the_floor(tmp_path):
    folder = frozen_copy("format-1", tmp_path / "map").folder
    before = centres(folder)
    flags = "--floor", "-1,0,0", "0,2,0.4", "1,0,-0.3", "--distance", "0,0,0", "-1,0,0", 2.5
    lines = run("reframe", folder, *flags).stdout.splitlines()
    assert read_manifest(folder).scene.frame_id in lines[0]
    matrix = np.loadtxt(lines[-5:-1])
    for name, centre in centres(folder).items():
        assert (matrix @ np.r_[before[name], 1])[:3] == pytest.approx(centre)
    assert "from the floor that was marked" in run("info", folder).stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "nothing would change"),
        (["--unit", "m"], "unit of --distance"),
        (["--origin", "1,2"], "neither X,Y,Z nor one of the map's photos"),
        (["--origin", "1,2,nan"], "finite"),
        (["--distance", "1,1,1", "1,1,1.001", 2], "too close"),
        (["--distance", "0,0,0", "1,1,1", -2], "positive"),
        (["--distance", "0,0,0", "1,1,1", "nan"], "positive"),
        (["--distance", "0,0,0", "1,1,1", 1e40], "would scale the map by"),
        (["--distance", "0,0,0", "1,0,0", 1e8, "--origin", "1e8,0,0"], "the new origin would be"),
        (["--distance", "0,0,0", "1,1,1", 2, "--unit", "<b>"], "not the name of a unit"),
        (["--floor", "0,0,0", "1,1,0", "2,2.01,0"], "on one line"),
        (["--floor", "0,0,0", "0,0,0", "0,0,0"], "on one line"),
    ],
)
def test_bad_marks_are_refused_and_change_nothing(flags, message, tmp_path):
    folder = frozen_copy("format-2", tmp_path / "map").folder
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=message):
        run("reframe", folder, *flags)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before

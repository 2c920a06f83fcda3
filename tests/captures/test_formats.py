import shutil

from splathloc.captures.read import open_capture, read_capture
from splathloc.demo.room import write_text_model
from tests.captures.forms import CAMERA, assert_same, posed, write_image, write_trajectory


def test_what_sfm_will_not_use_is_named(tmp_path):
    photos = posed(tmp_path / "images")
    write_trajectory(tmp_path / "f_run.txt", photos, range(4))
    write_text_model(photos, tmp_path / "old")
    write_image(tmp_path / "depth/a.png", mode="I;16")
    (tmp_path / "camera.txt").write_text(str(CAMERA))
    (tmp_path / "autumn.txt").write_text("Taken on 3 and 4 October.")
    poses, camera, depth = open_capture(tmp_path).content.notes
    assert poses.startswith("No poses are taken from f_run.txt, old.")
    assert camera.startswith("camera.txt is not used")
    assert "depth/ are not used" in depth
    assert open_capture(tmp_path, camera=CAMERA).content.notes == (poses, depth)


def test_text_file_beside_the_captures_folder_does_not_hide_its_poses(tmp_path):
    write_text_model(photos := posed(tmp_path / "shared/scan/images"), tmp_path / "shared/scan")
    (tmp_path / "shared/README.txt").write_text("Our office.")
    assert_same(read_capture(tmp_path / "shared"), photos)
    archive = tmp_path / shutil.make_archive(tmp_path / "shared", "zip", tmp_path / "shared")
    assert len(read_capture(archive).photos) == 4


def test_unreadable_file_that_is_not_needed_stops_nothing(tmp_path):
    write_text_model(photos := posed(tmp_path / "images"), tmp_path)
    (tmp_path / "poses.txt").write_bytes("# 90°".encode("cp1252"))
    assert_same(read_capture(tmp_path), photos)

import shutil
import stat
import zipfile

import pytest

from splathloc.captures import workspace
from splathloc.captures.read import open_capture
from splathloc.errors import InputError
from tests.captures.forms import write_image


@pytest.fixture
def read(tmp_path):
    def read(*names, content=None, damage=bytes):
        path = tmp_path / "scan.zip"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            for name in names:
                file.writestr(name, content or write_image(tmp_path / "photo.jpg").read_bytes())
        path.write_bytes(damage(path.read_bytes()))
        return open_capture(path, scratch=tmp_path / "map/scratch").content

    return read


@pytest.mark.parametrize("slash", ["/", "\\"])
def test_photos_are_found_inside_the_folder_that_was_packed(read, slash):
    names = [name.replace("/", slash) for name in ("walk/a.jpg", "walk/b.jpg", "__MACOSX/walk/._a.jpg")]
    assert read(*names).names == ["a.jpg", "b.jpg"]


@pytest.mark.parametrize("name", ["../a.jpg", "x/../../a.jpg", "..\\a.jpg", "{folder}/a.jpg", "C:/a.jpg"])
def test_nothing_is_written_outside_the_scratch_folder(read, tmp_path, name):
    with pytest.raises(InputError, match="leads out of its folder"):
        read("b.jpg", name.format(folder=tmp_path))
    assert not list(tmp_path.rglob("a.jpg"))


def test_link_is_not_followed(read, tmp_path):
    (tmp_path / "outside").mkdir()
    link = zipfile.ZipInfo("images")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    with pytest.raises(InputError, match="images"):
        read(link, "images/a.jpg", content=str(tmp_path / "outside"))
    assert not list((tmp_path / "outside").iterdir())


@pytest.mark.parametrize(("limit", "value"), [("MAX_FILES", 1), ("MAX_BYTES", 1000)])
def test_zip_over_a_limit_is_not_unpacked(read, tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(workspace, limit, value)
    with pytest.raises(InputError, match="the limit is"):
        read("a.jpg", "b.jpg")
    assert not (tmp_path / "map").exists()


def test_zip_is_not_unpacked_onto_a_full_disk(read, tmp_path, monkeypatch):
    full = shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(InputError, match="MB free"):
        read("a.jpg")


@pytest.mark.parametrize("damage", [lambda data: data[:-30], lambda data: data[:60] + bytes(9) + data[69:]])
def test_damaged_zip_is_named(read, damage):
    with pytest.raises(InputError, match=r"scan\.zip is damaged"):
        read("a.jpg", damage=damage)

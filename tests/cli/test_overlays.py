import shutil

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

from splathloc.errors import InputError
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.results import NotLocalized, Reason
from splathloc.scenes.store import read_manifest
from tests.cli.commands import run
from tests.frozen import frozen_copy, without_last_keyframe


def overlay_of(frozen, photo, folder, *flags):
    run("localize", photo, "--map", frozen.folder, "--device", "cpu", "--overlay", folder, *flags)
    return cv2.imread(str(folder / f"{photo.name}.overlay.jpg"))


def test_the_render_meets_the_photo_and_the_photo_is_not_overwritten(tmp_path):
    frozen = frozen_copy("format-2-blocks", tmp_path / "map")
    photo = tmp_path / "query.jpg"
    shutil.copy(frozen.photo, photo)
    picture, original = overlay_of(frozen, photo, tmp_path, "--camera", frozen.camera), cv2.imread(str(photo))
    assert photo.read_bytes() == frozen.photo.read_bytes()
    height, width = (side // 2 - 4 for side in original.shape[:2])
    difference = cv2.absdiff(picture, original)
    shifted = cv2.absdiff(picture, np.roll(original, 8, 1))
    assert difference[-height:, :width].mean() < difference[:height, -width:].mean()
    assert difference[:height, -width:].mean() < 0.7 * shifted[:height, -width:].mean()


def test_a_photo_that_is_stored_on_its_side_is_shown_upright(tmp_path):
    frozen, exif = frozen_copy("format-2", tmp_path / "map"), Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.open(frozen.photo).transpose(Image.Transpose.ROTATE_90).save(
        tmp_path / "side.jpg", exif=exif, quality=95
    )
    original = cv2.imread(str(frozen.photo))
    for flags in ([], ["--camera", frozen.camera]):
        picture = overlay_of(frozen, tmp_path / "side.jpg", tmp_path, *flags)
        assert cv2.absdiff(picture, original).mean() < cv2.absdiff(picture[::-1, ::-1], original).mean() / 2


@pytest.mark.parametrize("layout", ["format-1", "format-2-blocks"])
def test_a_refused_photo_stands_beside_the_nearest_view(layout, tmp_path):
    frozen = frozen_copy(layout, tmp_path / "map")
    original = cv2.imread(str(frozen.photo))
    width = original.shape[1]
    picture = overlay_of(frozen, frozen.photo, tmp_path, "--camera", frozen.camera, "--near", 900, 0, 0, 1)
    assert cv2.absdiff(picture[:, :width], original).mean() < 5
    assert picture[:, -width:].mean((0, 1)) == pytest.approx(original.mean((0, 1)), rel=0.2)
    assert cv2.absdiff(picture[:, -width:], original).mean() > 5


def test_the_nearest_view_of_a_site_need_not_be_a_keyframe(tmp_path, monkeypatch):
    frozen = frozen_copy("format-2-blocks", tmp_path / "map")
    monkeypatch.setattr(Pipeline, "warm_up", lambda _: None)
    refusal = NotLocalized(Reason.WEAK_MATCHES, nearest_view=read_manifest(frozen.folder).views[-1])
    monkeypatch.setattr(Pipeline, "localize", lambda *_: refusal)
    as_keyframe = overlay_of(frozen, frozen.photo, tmp_path / "before")
    assert without_last_keyframe(frozen.folder) == refusal.nearest_view
    assert np.array_equal(overlay_of(frozen, frozen.photo, tmp_path / "after"), as_keyframe)


def test_an_overlay_needs_a_map_and_a_folder(tmp_path):
    frozen = frozen_copy("format-1", tmp_path / "map")
    with pytest.raises(InputError, match="--overlay has no effect with --server"):
        run("localize", frozen.photo, "--server", "127.0.0.1:1", "--overlay", tmp_path)
    with pytest.raises(InputError, match="cannot be made a folder"):
        overlay_of(frozen, frozen.photo, frozen.folder / "manifest.json")

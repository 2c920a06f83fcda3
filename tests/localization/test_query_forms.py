"""Each form that a query can take gives the pose of the clean one, or no pose."""

import io
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

from splathloc import Localizer
from splathloc.captures.images.photos import Photo
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera, from_pinhole, to_colmap, zoomed
from splathloc.geometry.pose import from_step, separation
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query
from splathloc.localization.results import Localized
from splathloc.scenes.manifest import SceneInfo
from splathloc.scenes.store import load_map

CLOSE = 0.03, 0.6  # metres and degrees, in a room seen from three metres
TURNS = Image.Transpose
# How a camera stores the pixels that each EXIF orientation turns upright.
STORED = {
    2: TURNS.FLIP_LEFT_RIGHT,
    3: TURNS.ROTATE_180,
    4: TURNS.FLIP_TOP_BOTTOM,
    5: TURNS.TRANSPOSE,
    6: TURNS.ROTATE_90,
    7: TURNS.TRANSVERSE,
    8: TURNS.ROTATE_270,
}


@pytest.fixture(scope="module")
def localizer(room_map, device):
    return Localizer(room_map, device=str(device))


@pytest.fixture(scope="module")
def truth(room):
    return room.query_photos[9].camera_from_world


@pytest.fixture(scope="module")
def image(room):
    with Image.open(room.query_photos[9].path) as opened:
        return opened.copy()


@pytest.fixture(scope="module")
def through(room, truth):
    """What any lens sees from the true pose, resampled from one wide picture."""
    wide = Camera("PINHOLE", 720, 620, (330, 330, 360, 310))
    pixels, _ = room.scenery.look(truth, wide)

    def through(camera):
        grid = np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T + 0.5
        rays = to_colmap(camera).cam_from_img(grid).reshape(camera.height, camera.width, 2)
        return cv2.remap(pixels, (rays * 330 + (359.5, 309.5)).astype(np.float32), None, cv2.INTER_LINEAR)

    return through


def encoded(image, kind="JPEG", orientation=None, film_focal=None, **options):
    exif, file = Image.Exif(), io.BytesIO()
    if orientation is not None:
        exif[ExifTags.Base.Orientation] = orientation
    if film_focal:
        exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = film_focal
    image.save(file, kind, quality=95, exif=exif, **options)
    return file.getvalue()


def turned(camera, camera_from_world, quarters):
    """The camera and the pose of pixels that were turned counter-clockwise."""
    lens = camera.pinhole
    for _ in range(quarters):
        lens = replace(lens, width=lens.height, height=lens.width, cx=lens.cy, cy=lens.width - lens.cx)
    return from_pinhole(lens), from_step([0, 0, 0, 0, 0, -quarters * np.pi / 2]) @ camera_from_world


def assert_at(result, camera_from_world, limits=CLOSE):
    assert isinstance(result, Localized), result
    distance, degrees = separation(result.world_from_camera.inverse(), camera_from_world)
    assert distance < limits[0]
    assert degrees < limits[1]


@pytest.mark.parametrize("size", [(200, 150), (1280, 960), (8000, 6000)])
def test_resized_image_with_the_original_calibration(localizer, room, image, truth, size):
    pixels = cv2.resize(
        np.array(image), size, interpolation=cv2.INTER_AREA if size[0] < 320 else cv2.INTER_LINEAR
    )
    result = localizer.localize(cv2.imencode(".jpg", pixels[..., ::-1])[1].tobytes(), room.camera)
    assert_at(result, truth)
    assert (result.camera.width, result.camera.height) == size


@pytest.mark.parametrize(
    "camera",
    [
        pytest.param("PINHOLE 240 320 262 262 120 160", id="portrait"),
        pytest.param("PINHOLE 320 300 262 340 160 150", id="fx unlike fy"),
        pytest.param("PINHOLE 320 240 262 262 110 150", id="off centre"),
        "SIMPLE_RADIAL 320 240 262 160 120 -0.15",
        "OPENCV 320 240 262 265 158 123 -0.2 0.08 0.01 -0.008",
        "FULL_OPENCV 320 240 262 262 160 120 0.3 0.05 0.002 0.001 0.01 0.55 0.06 0.01",
        "OPENCV_FISHEYE 320 240 210 210 160 120 -0.03 0.005 0 0",
    ],
)
def test_any_lens(localizer, through, truth, camera):
    assert_at(localizer.localize(through(Camera.from_string(camera)), camera), truth)


@pytest.mark.parametrize(
    ("mode", "kind", "options"),
    [
        ("RGB", "JPEG", {"progressive": True}),
        ("CMYK", "JPEG", {}),
        ("L", "PNG", {}),
        ("RGBA", "PNG", {}),
        ("P", "PNG", {}),
        ("RGB", "WEBP", {}),
    ],
)
def test_any_format(localizer, room, image, truth, mode, kind, options):
    converted = image.convert(mode, palette=Image.Palette.ADAPTIVE)
    assert_at(localizer.localize(encoded(converted, kind, **options), room.camera), truth)


@pytest.mark.parametrize("tag", [0, 1, 2, 4, 5, 6, 7, 8, 9])
def test_exif_turn_or_mirror_with_the_upright_calibration(localizer, room, image, truth, tag):
    stored = image.transpose(STORED[tag]) if tag in STORED else image
    assert_at(localizer.localize(encoded(stored, orientation=tag), room.camera), truth)


@pytest.mark.parametrize("tagged", [True, False])
@pytest.mark.parametrize(("quarters", "tag"), [(1, 6), (2, 3), (3, 8)])
def test_turned_pixels_give_the_pose_of_their_own_calibration(
    localizer, room, image, truth, quarters, tag, tagged
):
    camera, pose = turned(room.camera, truth, quarters)
    data = encoded(image.transpose(STORED[tag]), orientation=tag if tagged else None)
    assert_at(localizer.localize(data, camera), pose)


def test_mirror_image_without_a_tag_gets_no_pose(localizer, room, image):
    assert not isinstance(localizer.localize(np.array(image)[:, ::-1], room.camera), Localized)


def test_gravity_finds_a_turned_image_without_the_search(room_map, room, image, truth, device):
    localizer = Localizer(room_map, settings={"search_roll": False}, device=str(device))
    camera, pose = turned(room.camera, truth, 1)
    pixels = np.rot90(np.array(image))
    assert not isinstance(localizer.localize(pixels, camera), Localized)
    assert_at(localizer.localize(pixels, camera, gravity=pose.rotation @ [0, 0, -9.8]), pose)


def test_other_aspect_ratio_is_refused(localizer, room, image):
    with pytest.raises(InputError, match="320x180 but its camera is 320x240"):
        localizer.localize(np.array(image)[:180], room.camera)


@pytest.mark.parametrize(("focal", "film_focal"), [(262, None), (320, None), (420, 45)])
def test_focal_length_is_estimated_without_a_camera(localizer, through, truth, focal, film_focal):
    camera = Camera("SIMPLE_PINHOLE", 320, 240, (focal, 160, 120))
    data = encoded(Image.fromarray(through(camera)), film_focal=film_focal)
    result, calibrated = localizer.localize(data), localizer.localize(data, camera, focal_sigma=0)
    assert_at(result, truth, (0.1, 1.0))
    assert result.camera.pinhole.fx == pytest.approx(focal, rel=0.03)
    assert np.trace(result.covariance[:3, :3]) > np.trace(calibrated.covariance[:3, :3])


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_focal_length_that_is_only_a_guess_is_refined(localizer, room, image, truth, factor):
    pixels, camera = np.array(image), zoomed(room.camera, factor)
    refined = localizer.localize(pixels, camera, refine_focal=True)
    assert_at(refined, truth, (0.1, 1.0))
    assert refined.camera.pinhole.fx == pytest.approx(room.camera.pinhole.fx, rel=0.03)


def test_a_stale_exif_focal_length_costs_only_time(localizer, image, truth):
    assert_at(localizer.localize(encoded(image, film_focal=120)), truth, (0.1, 1.0))


def test_exif_narrows_the_region_of_a_view_that_fixes_no_focal_length(localizer, room, truth):
    narrow = Camera("SIMPLE_PINHOLE", 320, 240, (450, 160, 120))
    image = Image.fromarray(room.scenery.look(from_step([0, 0, 0, -0.2, 0, 0]) @ truth, narrow)[0])
    with_exif = localizer.localize(encoded(image, film_focal=49))
    guessed = localizer.localize(encoded(image), narrow, refine_focal=True)
    assert with_exif.covariance[:3, :3].trace() < guessed.covariance[:3, :3].trace()


def test_without_a_camera_a_plain_photo_does_not_inherit_a_fisheye_maps_lens(room_map, image, truth, device):
    scene = load_map(room_map)
    info = SceneInfo(**scene.info.model_dump() | {"camera": "OPENCV_FISHEYE 320 240 230 230 160 120 0 0 0 0"})
    result = Pipeline(replace(scene, info=info), device=device).localize(
        Query(Photo.from_array(np.array(image)))
    )
    assert_at(result, truth, (0.1, 1.0))
    assert result.camera.model == "SIMPLE_PINHOLE"

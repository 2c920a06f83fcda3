import io
import struct
import sys
import zlib

import cv2
import numpy as np
import pillow_heif
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageOps

from splathloc.captures.images import photos
from splathloc.captures.images.photos import (
    Photo,
    decode_photo,
    fit_camera,
    oriented,
    read_header,
    read_photo,
)
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera

PIXELS = cv2.resize(np.random.default_rng(0).integers(0, 256, (3, 4, 3), np.uint8), (64, 48))
IMAGE = Image.fromarray(PIXELS)
GREY = np.array(IMAGE.convert("L"))
FORMATS = ["JPEG", "PNG", "WEBP", "BMP", "TIFF", "PPM"]


def encoded(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def exif(orientation=1, **tags):
    data = Image.Exif()
    data[ExifTags.Base.Orientation] = orientation
    data.get_ifd(ExifTags.IFD.Exif).update({ExifTags.Base[name]: value for name, value in tags.items()})
    return data


def heic():
    file = io.BytesIO()
    pillow_heif.from_pillow(IMAGE).save(file, quality=95)
    return file.getvalue()


def difference(first, second):
    return np.abs(first.astype(int) - second).mean()


@pytest.mark.parametrize(
    "data",
    [
        *(pytest.param(encoded(IMAGE, kind), id=kind) for kind in FORMATS),
        pytest.param(encoded(IMAGE, "JPEG", progressive=True), id="progressive"),
        pytest.param(encoded(IMAGE.convert("CMYK"), "JPEG"), id="CMYK"),
        pytest.param(encoded(IMAGE, "MPO", save_all=True, append_images=[IMAGE.rotate(90)]), id="MPO"),
        pytest.param(encoded(IMAGE, "JPEG") + b"\xff\xda a motion photo's video", id="trailer"),
        pytest.param(encoded(IMAGE, "JPEG", exif=b"Exif\0\0II*\0junk"), id="damaged EXIF"),
        pytest.param(encoded(IMAGE.convert("RGBA"), "PNG"), id="alpha"),
        pytest.param(encoded(IMAGE.quantize(), "PNG", transparency=bytes([128] * 256)), id="palette"),
        pytest.param(cv2.imencode(".png", PIXELS[..., ::-1] * np.uint16(257))[1].tobytes(), id="16-bit"),
        pytest.param(heic(), id="HEIC"),
    ],
)
@pytest.mark.filterwarnings("ignore:Corrupt EXIF")
def test_every_colour_format_gives_the_same_rgb(data):
    photo = decode_photo(data)
    assert (photo.width, photo.height, photo.pixels.dtype) == (64, 48, np.uint8)
    assert difference(photo.pixels, PIXELS) < 6


@pytest.mark.parametrize(
    "data",
    [
        encoded(IMAGE.convert("L"), "JPEG"),
        encoded(IMAGE.convert("LA"), "PNG"),
        encoded(Image.fromarray(GREY * np.uint16(257)), "PNG"),
        encoded(Image.fromarray(GREY * np.uint16(16)), "PNG"),
    ],
    ids=["JPEG", "alpha", "16-bit", "12 bits in 16"],
)
def test_every_grey_format_gives_the_same_rgb(data):
    assert difference(decode_photo(data).pixels, np.dstack([GREY] * 3)) < 2


def test_heic_without_its_extra_says_what_to_install(monkeypatch):
    data = heic()
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.setattr(photos, "_register_heic", photos._register_heic.__wrapped__)
    with pytest.raises(InputError, match=r"is HEIC.*splathloc\[heic\]"):
        decode_photo(data)


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize("tag", range(10))
def test_pixels_stay_as_stored_and_the_tag_turns_them_upright(kind, tag):
    data = encoded(IMAGE, kind, exif=exif(tag))
    photo = decode_photo(data)
    assert difference(photo.pixels, PIXELS) < 6
    assert photo.orientation == (tag if 1 <= tag <= 8 else 1)
    shown = np.array(ImageOps.exif_transpose(Image.open(io.BytesIO(data))))
    assert difference(oriented(photo.pixels, photo.orientation), shown) < 1


@pytest.mark.parametrize("tag", range(1, 9))
def test_unmirrored_photo_shows_the_same_picture_by_a_turn_alone(tag):
    photo = Photo(PIXELS, 64, 48, tag).unmirrored()
    assert photo.orientation in (1, 3, 6, 8)
    np.testing.assert_array_equal(oriented(photo.pixels, photo.orientation), oriented(PIXELS, tag))


@pytest.mark.parametrize("tag", range(1, 9))
def test_heic_follows_the_rule_of_jpeg(tmp_path, tag):
    pillow_heif.register_heif_opener()
    (tmp_path / "a.heic").write_bytes(encoded(IMAGE, "HEIF", exif=exif(tag).tobytes(), quality=95))
    photo = photos.read_photo(tmp_path / "a.heic")
    assert photos.read_header(tmp_path / "a.heic")[:3] == (photo.width, photo.height, photo.orientation)
    assert (photo.width, photo.height, photo.orientation) == (64, 48, tag)
    assert difference(photo.pixels, PIXELS) < 6


@pytest.mark.parametrize("tag", [3, 6])
def test_tiff_arrives_upright(tag):
    photo = decode_photo(encoded(IMAGE, "TIFF", exif=exif(tag).tobytes()))
    assert (photo.height, photo.width, photo.orientation) == (*photo.pixels.shape[:2], 1)
    assert difference(photo.pixels, oriented(PIXELS, tag)) < 6


@pytest.mark.parametrize(
    ("tags", "focal"),
    [
        ({"FocalLengthIn35mmFilm": 26}, 26 / 43.267 * 80),
        ({"FocalLength": 20.0, "FocalPlaneXResolution": 254.0, "ExifImageWidth": 256}, 50),
        ({"FocalLength": 5.0, "FocalPlaneXResolution": 254.0, "DigitalZoomRatio": 1.5}, 75),
        ({"FocalLength": 5.0, "FocalPlaneXResolution": 254.0, "DigitalZoomRatio": 0.0}, 50),
        ({"FocalLength": 4.2}, None),
        ({"FocalLengthIn35mmFilm": 0}, None),
        ({"FocalLengthIn35mmFilm": 65535}, None),
    ],
)
def test_exif_focal_length_is_in_stored_pixels(tmp_path, tags, focal):
    IMAGE.save(tmp_path / "a.jpg", exif=exif(**tags))
    assert read_photo(tmp_path / "a.jpg").focal == read_header(tmp_path / "a.jpg").focal
    assert read_header(tmp_path / "a.jpg").focal == (focal and pytest.approx(focal, rel=1e-4))


@pytest.mark.parametrize(
    ("kind", "size"), [("JPEG", (8000, 400)), ("JPEG", (6001, 403)), ("BMP", (4100, 300))]
)
def test_huge_photo_is_reduced_without_moving_its_content(kind, size):
    pixels = np.zeros(size[::-1], np.uint8)
    pixels[200:260, size[0] - 160 : size[0] - 100] = 255
    photo = decode_photo(encoded(Image.fromarray(pixels), kind))
    height, width = photo.pixels.shape[:2]
    assert (photo.width, photo.height) == size
    assert 2000 <= width < 3000
    moments = cv2.moments(np.where(photo.pixels[..., 0] > 12, photo.pixels[..., 0], 0))
    centre = (np.array([moments["m10"], moments["m01"]]) / moments["m00"] + 0.5) * size / (width, height)
    np.testing.assert_allclose(centre, (size[0] - 130, 230), atol=0.15)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [9000, 12000, 60000])
def test_too_many_pixels_are_refused_from_the_header_alone(side):
    data = encoded(IMAGE, "PNG")
    chunk = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    with pytest.raises(InputError, match="limit of 64 megapixels"):
        decode_photo(data[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:])


def test_jpeg_with_endless_scans_is_refused():
    data = encoded(IMAGE, "JPEG", progressive=True)
    last_scan = data[data.rindex(b"\xff\xda") : -2]
    with pytest.raises(InputError, match="JPEG scans"):
        decode_photo(data[:-2] + last_scan * 200 + data[-2:])


@pytest.mark.parametrize(
    "data",
    [*(encoded(IMAGE, kind) for kind in FORMATS), encoded(IMAGE, "JPEG", progressive=True), heic()],
    ids=[*FORMATS, "progressive", "HEIC"],
)
def test_truncated_file_is_refused(data):
    with pytest.raises(InputError, match=r"cut\.jpg cannot be decoded"):
        decode_photo(data[: len(data) * 9 // 10], "cut.jpg")


@pytest.mark.parametrize("data", [b"", b"<html>", encoded(IMAGE, "EPS"), encoded(IMAGE, "GIF")], ids=range(4))
def test_other_files_are_refused(data):
    with pytest.raises(InputError, match=r"it is (empty|not a JPEG)"):
        decode_photo(data)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    st.sampled_from(
        [encoded(IMAGE, kind, exif=exif(6, FocalLengthIn35mmFilm=26).tobytes()) for kind in FORMATS]
    ),
    st.dictionaries(st.integers(0, 300), st.integers(0, 255), max_size=4),
)
def test_damaged_bytes_give_a_photo_or_an_input_error(data, damage):
    try:
        photo = decode_photo(bytes(damage.get(at, byte) for at, byte in enumerate(data)), max_pixels=100_000)
    except InputError:
        return
    assert photo.pixels.dtype == np.uint8
    assert photo.pixels.shape[2] == 3
    assert photo.pixels.shape[0] <= photo.height
    assert photo.pixels.shape[1] <= photo.width


def test_resized_photo_gets_scaled_intrinsics():
    _, camera = fit_camera(
        Photo.from_array(PIXELS), Camera("OPENCV", 640, 480, (500, 520, 300, 250, 0.1, 0, 0, 0))
    )
    assert str(camera) == "OPENCV 64 48 50 52 30 25 0.1 0 0 0"


@pytest.mark.parametrize("size", [(239, 134), (240, 135), (480, 270)])
def test_rounding_in_a_resize_is_no_other_aspect(size):
    photo = Photo.from_array(np.zeros(size[::-1], np.uint8))
    assert fit_camera(photo, Camera("SIMPLE_PINHOLE", 1919, 1079, (1800, 960, 540)))[1].width == size[0]


@pytest.mark.parametrize("tag", range(1, 9))
def test_camera_decides_between_the_stored_and_the_upright_grid(tag):
    photo = Photo(PIXELS, 64, 48, tag)
    np.testing.assert_array_equal(
        fit_camera(photo, Camera("SIMPLE_PINHOLE", 64, 48, (50, 32, 24)))[0], PIXELS
    )
    portrait = Camera("SIMPLE_PINHOLE", 48, 64, (50, 24, 32))
    if tag < 5:
        with pytest.raises(InputError, match="on its side"):
            fit_camera(photo, portrait)
    else:
        pixels, camera = fit_camera(photo, portrait)
        np.testing.assert_array_equal(pixels, oriented(PIXELS, tag))
        assert camera == portrait


@pytest.mark.parametrize("size", [(1280, 720), (1920, 1088)])
def test_another_aspect_is_refused(size):
    camera = Camera("SIMPLE_PINHOLE", *{720: (640, 480), 1088: (1920, 1080)}[size[1]], (900, 320, 240))
    with pytest.raises(InputError, match=f"12.jpg is {size[0]}x{size[1]} .* another aspect ratio"):
        fit_camera(Photo(PIXELS, *size), camera, "12.jpg")

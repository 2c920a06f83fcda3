"""Decodes photos, and fits a calibration to them."""

import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import cv2
import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from splathloc.captures.text import reading
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera, resized

MAX_PIXELS = 64_000_000
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".png", ".webp", ".heic", ".heif", ".bmp", ".tif", ".tiff", ".ppm", ".pgm"}
)

_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "PPM")  # Pillow knows many more, and runs programs for some
_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"hevx", b"heim", b"heis", b"mif1", b"msf1")
_MIN_REDUCED_SIDE = 2000
_MAX_JPEG_SCANS = 100  # encoders write about ten, and each one costs a pass over the whole image
_SCAN_HEADER = re.compile(rb"\xff\xda\x00(?:\x08\x01|\x0a\x02|\x0c\x03|\x0e\x04)")
_EQUIRECTANGULAR = re.compile(rb"ProjectionType\W{1,9}equirectangular")
_JPEG_STEPS = {4: cv2.IMREAD_REDUCED_GRAYSCALE_4, 2: cv2.IMREAD_REDUCED_GRAYSCALE_2, 1: 0}
_FILM_DIAGONAL = math.hypot(36, 24)  # mm
_MM_PER_RESOLUTION_UNIT = {2: 25.4, 3: 10.0, 4: 1.0}

_UNDONE = {6: 8, 8: 6}  # EXIF's other orientations undo themselves. From 5 on, they transpose
_UNMIRRORED = {2: (2, 1), 4: (4, 1), 5: (2, 8), 7: (2, 6)}  # the flip to apply, and the orientation left


@dataclass(frozen=True, eq=False)
class Photo:
    """Pixels on the grid that the file stores, whatever its EXIF tag says."""

    pixels: np.ndarray  # (h, w, 3) uint8 RGB; a large photo is decoded at a fraction of its size
    width: int  # as stored
    height: int
    orientation: int = 1  # EXIF, 1 to 8
    focal: float | None = None  # from EXIF, in stored pixels
    equirectangular: bool = False  # by its XMP
    zoom: float = 1.0  # digital, by EXIF. It is part of `focal`

    @classmethod
    def from_array(cls, pixels: np.ndarray) -> Self:
        """From (H, W, 3) RGB or (H, W) grey uint8 pixels."""
        grey_or_rgb = pixels.ndim == 2 or pixels.shape[2:] == (3,)
        if pixels.dtype != np.uint8 or not pixels.size or not grey_or_rgb:
            found = f"a {pixels.dtype} array of shape {pixels.shape}"
            raise InputError(f"image is {found}. Pass uint8, (H, W, 3) RGB or (H, W).")
        rgb = cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB) if pixels.ndim == 2 else np.ascontiguousarray(pixels)
        return cls(rgb, pixels.shape[1], pixels.shape[0])

    def unmirrored(self) -> Self:
        """Without the mirroring that the EXIF tag declares, for no pose fits a mirror image. Turns stay."""
        if self.orientation not in _UNMIRRORED:
            return self
        flip, orientation = _UNMIRRORED[self.orientation]
        return replace(self, pixels=oriented(self.pixels, flip), orientation=orientation)


class Header(NamedTuple):
    """What a photo says of itself before any pixel is decoded. The fields are `Photo`'s."""

    width: int
    height: int
    orientation: int
    focal: float | None
    equirectangular: bool = False
    zoom: float = 1.0


def decode_photo(data: bytes, name: str = "image", max_pixels: int = MAX_PIXELS) -> Photo:
    """Raises only InputError, whatever the bytes. The size is checked before any pixel is decoded."""
    with open_image(name, data, max_pixels) as image:
        header = _header(image)
        size = _reduced(header.width, header.height)
        pixels = _decode_jpeg(data, image.size, size) if _is_plain_jpeg(image, data, name) else _decode(image)
        pixels = oriented(pixels, _UNDONE.get(applied := _applied_orientation(image), applied))
        if pixels.shape[1] >= 1.5 * size[0]:
            pixels = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)
        return Photo(pixels, *header)


def read_photo(path: Path) -> Photo:
    return decode_photo(read_file(path), str(path))


def read_file(path: Path) -> bytes:
    with reading(path):
        return path.read_bytes()


def read_header(path: Path) -> Header:
    with open_image(path) as image:
        return _header(image)


def first_size(paths: Iterable[Path]) -> tuple[int, int]:
    """Of the first photo whose header can be read. If there is none, raises the last one's fault."""
    fault = InputError("there is no photo to take the size from.")
    for path in paths:
        try:
            return read_header(path)[:2]
        except InputError as error:
            fault = error
    raise fault


def check_pixels(path: Path) -> Header:
    """Raises what `read_photo` would. It is quicker: a PNG's checksums, or a JPEG at an eighth its size."""
    data = read_file(path)
    with open_image(path, data) as image, suppress(Exception):  # Pillow raises errors of many types
        header = _header(image)
        if image.format == "PNG":
            image.verify()
            return header
        plain = _is_plain_jpeg(image, data, str(path))
        if plain and cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_REDUCED_GRAYSCALE_8) is not None:
            return header
    decode_photo(data, str(path))
    return read_header(path)


def fit_camera(photo: Photo, camera: Camera, name: str = "image") -> tuple[np.ndarray, Camera]:
    """The pixels on the grid that `camera` describes, and `camera` scaled to the photo's full size.

    That is the stored grid, unless the camera's shape fits only the one that EXIF turns upright.
    """
    orientation, fitted = fit_grid(photo, camera, name)
    return oriented(photo.pixels, orientation), fitted


def fit_grid(photo: Photo | Header, camera: Camera, name: str = "image") -> tuple[int, Camera]:
    """The orientation that takes stored pixels to the camera's grid, and the camera at the photo's size."""
    own, size, orientation = (camera.width, camera.height), (photo.width, photo.height), 1
    if not same_shape(*size, *own):
        size, orientation = size[::-1], photo.orientation
        if not (transposed := same_shape(*size, *own)) or orientation <= 4:
            cause = "on its side, and no EXIF tag says which way it was turned"
            raise InputError(
                f"{name} is {photo.width}x{photo.height} but its camera is {camera.width}x{camera.height}, "
                f"{cause if transposed else 'another aspect ratio'}. "
                "Pass the calibration for this resolution."
            )
    return orientation, camera if size == own else resized(camera, *size)


def check_overlay(path: Path, name: str, width: int, height: int) -> None:
    """A mask or a depth image may have any size, but must have the shape of its photo's stored pixels."""
    header = read_header(path)
    if not same_shape(header.width, header.height, width, height):
        raise InputError(
            f"{path} is {header.width}x{header.height} but its photo {name} is {width}x{height}, "
            "another aspect ratio. It must cover the same view."
        )


def same_shape(width: int, height: int, other_width: int, other_height: int) -> bool:
    """Whether one size can be the other one resized, with the smaller one's sides rounded either way."""
    mismatch = abs(width * other_height - height * other_width)
    return mismatch < max(width, height, other_width, other_height)


def oriented(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Stored pixels as a viewer shows them under this EXIF orientation."""
    turned = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    rows, columns = (-1 if orientation in flipped else 1 for flipped in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return np.ascontiguousarray(turned[::rows, ::columns])


def shrunk(pixels: np.ndarray, max_side: int) -> np.ndarray:
    shrink = min(1.0, max_side / max(pixels.shape))
    size = [max(1, round(side * shrink)) for side in pixels.shape[1::-1]]
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)


def mirroring(orientation: int) -> int:
    """The flip, as an orientation, that `Photo.unmirrored` applies to the stored pixels."""
    return _UNMIRRORED.get(orientation, (1, 1))[0]


def eight_bit(values: np.ndarray) -> np.ndarray:
    """Cameras put 10, 12 or 14 bits in 16: white is the power of two above the brightest pixel."""
    counts = values.astype(np.uint16)
    return cv2.convertScaleAbs(counts, alpha=255 / (2 ** max(8, int(counts.max()).bit_length()) - 1))


@contextmanager
def open_image(
    name: Path | str, data: bytes | None = None, max_pixels: int = MAX_PIXELS
) -> Iterator[Image.Image]:
    """Not decoded yet. `name` is the file to read, unless its `data` are given."""
    too_large = f"more than the limit of {max_pixels / 1e6:g} megapixels. Send a smaller image."
    with reading(name), Path(name).open("rb") if data is None else io.BytesIO(data) as file:
        start = file.read(12)
        heic = start[4:8] == b"ftyp" and start[8:] in _HEIC_BRANDS
        if heic and not _register_heic():
            raise InputError(f"{name} is HEIC. Run `pip install 'splathloc[heic]'`, or convert it to JPEG.")
        try:
            with Image.open(file, formats=("HEIF",) if heic else _FORMATS) as image:
                if image.width * image.height > max_pixels:
                    raise InputError(f"{name} is {image.width}x{image.height}, {too_large}")
                yield image
        except InputError:
            raise
        except Image.DecompressionBombError:
            raise InputError(f"{name} has {too_large}") from None
        except UnidentifiedImageError:
            cause = "it is not a JPEG, PNG, WebP, HEIC, BMP, TIFF or PNM file" if start else "it is empty"
            raise InputError(f"{name} cannot be decoded: {cause}.") from None
        except Exception as error:  # on damaged files, the decoders raise errors of many types
            raise InputError(f"{name} cannot be decoded: it is damaged or cut short ({error}).") from None


@cache
def _register_heic() -> bool:
    try:
        import pillow_heif
    except ImportError:
        return False
    pillow_heif.register_heif_opener()
    return True


def _is_plain_jpeg(image: Image.Image, data: bytes, name: str) -> bool:
    jpeg = image.format in ("JPEG", "MPO")
    # Compressed data never holds a marker. Metadata may, so count only those with a scan header's length.
    if jpeg and any(islice(_SCAN_HEADER.finditer(data), _MAX_JPEG_SCANS, None)):
        raise InputError(f"{name} has more than {_MAX_JPEG_SCANS} JPEG scans. Save it as a plain JPEG.")
    return jpeg and image.mode != "CMYK"


def _applied_orientation(image: Image.Image) -> int:
    """libheif turns a picture upright as it decodes it, and resets the tag."""
    return _orientation(image.info.get("original_orientation")) if image.format == "HEIF" else 1


def _orientation(tag: Any) -> int:
    return int(tag) if tag in range(1, 9) else 1


def _header(image: Image.Image) -> Header:
    applied = _applied_orientation(image)
    size = image.size[::-1] if applied > 4 else image.size
    try:
        # The base class's method, because PNG's decodes the image in search of a late EXIF chunk.
        exif = Image.Image.getexif(image)
        orientation = _orientation(exif.get(ExifTags.Base.Orientation))
    except Exception:  # damaged metadata does not spoil the pixels
        return Header(*size, applied, None)
    if image.format == "TIFF":  # Pillow turns these upright as it decodes them
        orientation = 1
    if _EQUIRECTANGULAR.search(image.info.get("xmp") or b""):
        return Header(*size, 1, None, equirectangular=True)
    focal, zoom = _lens(exif, *size)
    return Header(*size, orientation if applied == 1 else applied, focal, zoom=zoom)


def _lens(exif: Image.Exif, width: int, height: int) -> tuple[float | None, float]:
    """The focal length in pixels, and the digital zoom."""
    tag, focal, zoom = ExifTags.Base, 0.0, 1.0
    with suppress(Exception):  # absent or damaged
        tags = exif.get_ifd(ExifTags.IFD.Exif)
        zoom = stated if 1 < (stated := float(tags.get(tag.DigitalZoomRatio, 1))) <= 100 else 1.0
        if film := tags.get(tag.FocalLengthIn35mmFilm):  # an iPhone's has the zoom in it already
            focal = float(film) / _FILM_DIAGONAL * math.hypot(width, height)
            focal *= 1 if exif.get(tag.Make) == "Apple" else zoom
        else:
            unit = _MM_PER_RESOLUTION_UNIT[tags.get(tag.FocalPlaneResolutionUnit, 2)]
            taken = max(tags.get(tag.ExifImageWidth, width), tags.get(tag.ExifImageHeight, height))
            per_mm = float(tags[tag.FocalPlaneXResolution]) / unit * max(width, height) / taken
            focal = zoom * float(tags[tag.FocalLength]) * per_mm
    return focal if 0.1 < focal / max(width, height) < 50 else None, zoom


def _reduced(width: int, height: int) -> tuple[int, int]:
    factor = max(1, min(max(width, height) // _MIN_REDUCED_SIDE, width, height))
    return round(width / factor), round(height / factor)


def _decode_jpeg(data: bytes, full: tuple[int, int], wanted: tuple[int, int]) -> np.ndarray:
    """OpenCV takes a third of Pillow's time, and can skip the detail that a smaller image does not need."""
    # A side that the step does not divide would gain part of a pixel, and so move every other one.
    step = next(s for s in _JPEG_STEPS if full[0] // s >= wanted[0] and full[0] % s == full[1] % s == 0)
    flags = _JPEG_STEPS[step] | cv2.IMREAD_COLOR_RGB | cv2.IMREAD_IGNORE_ORIENTATION
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    if pixels is None or pixels.shape != (full[1] // step, full[0] // step, 3):
        raise ValueError("the JPEG data does not fill the image")
    return pixels


def _decode(image: Image.Image) -> np.ndarray:
    if image.mode == "F":
        raise ValueError("its pixels are floating-point numbers")
    if image.mode.startswith("I"):
        return Photo.from_array(eight_bit(np.asarray(image))).pixels
    image.info.pop("transparency", None)
    return np.array(image if image.mode == "RGB" else image.convert("RGB"))

"""From sensor_msgs' images and calibrations to the client's. Everything here raises ValueError."""

import re
from typing import Any

import numpy as np

from splathloc_client import Camera, RawImage

_AS_IT_IS: dict[str, Any] = {"rgb8": "rgb", "bgr8": "bgr", "mono8": "gray", "nv12": "nv12", "nv21": "nv21"}
_ALIASES = {
    "8uc1": "mono8",
    "8uc3": "bgr8",
    "8uc4": "bgra8",
    "16uc1": "mono16",
    "yuv422": "uyvy",
    "yuv422_yuy2": "yuyv",
}
_LAYOUT = re.compile(r"(rgba?|bgra?|mono|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_FISHEYE = {"plumb_bob": False, "rational_polynomial": False, "equidistant": True, "fisheye": True}


def to_image(image: Any) -> RawImage | bytes:
    """From an Image or a CompressedImage."""
    if hasattr(image, "format"):
        return bytes(image.data)
    encoding = _ALIASES.get(image.encoding.lower(), image.encoding.lower())
    if encoding in _AS_IT_IS:
        return RawImage(image.data, image.width, image.height, _AS_IT_IS[encoding], image.step)
    if encoding in ("uyvy", "yuyv"):
        samples, luma = _samples(image, 2, 1), int(encoding == "uyvy")
        if image.height % 2:
            raise ValueError(f"{image.encoding} needs an even height")
        chroma = (samples[::2, :, 1 - luma].astype(np.uint16) + samples[1::2, :, 1 - luma]) >> 1
        planes = np.concatenate([samples[..., luma], chroma.astype(np.uint8)])
        return RawImage(planes, image.width, image.height, "nv12")
    if not (match := _LAYOUT.fullmatch(encoding)):
        raise ValueError(
            f"the encoding {image.encoding[:40]!r} is not read. "
            "Publish RGB, BGR, mono, Bayer, YUV 4:2:2, NV12 or NV21"
        )
    layout, colour = match[1], match[1].startswith(("rgb", "bgr"))
    samples = _samples(image, len(layout) if colour else 1, int(match[2]) // 8)
    if samples.itemsize > 1:  # of 10, 12 or 14 bits, so white is the power of two above the brightest
        samples = (samples >> max(0, int(samples.max()).bit_length() - 8)).astype(np.uint8)
    if layout.startswith("bayer"):
        return RawImage(_demosaiced(samples[..., 0], layout[-4:]), image.width, image.height, "rgb")
    return RawImage(samples[..., :3], image.width, image.height, _AS_IT_IS[layout.rstrip("a") + "8"])


def _samples(image: Any, channels: int, size: int) -> np.ndarray:
    """(height, width, channels), without the padding of its rows. `size` is in bytes."""
    data, row = np.frombuffer(image.data, np.uint8), image.width * channels * size
    if not (0 < row <= image.step and 0 < len(data) == image.step * image.height):
        raise ValueError(f"{len(data)} bytes are not {image.width}x{image.height} pixels of {image.encoding}")
    rows = np.ascontiguousarray(data.reshape(image.height, -1)[:, :row])
    return rows.view(f"{'>' if image.is_bigendian else '<'}u{size}").reshape(image.height, -1, channels)


def _demosaiced(mosaic: np.ndarray, pattern: str) -> np.ndarray:
    """(H, W, 3) RGB, by bilinear interpolation."""
    planes = np.zeros((3, *mosaic.shape), np.uint16)
    for index, colour in enumerate(pattern):
        sites = np.s_[index // 2 :: 2, index % 2 :: 2]
        planes["rgb".index(colour)][sites] = mosaic[sites]
    planes = np.pad(planes, ((0, 0), (1, 1), (1, 1)), "reflect")
    planes = planes[:, :-2] + 2 * planes[:, 1:-1] + planes[:, 2:]
    red, green, blue = planes[..., :-2] + 2 * planes[..., 1:-1] + planes[..., 2:]
    return np.dstack([red >> 2, green >> 3, blue >> 2]).astype(np.uint8)


def to_camera(info: Any, rectified: bool) -> Camera:
    """From a CameraInfo. The server scales it to a binned image."""
    matrix = np.reshape(info.p, (3, 4))[:, :3].copy() if rectified else np.reshape(info.k, (3, 3)).copy()
    if not matrix[0, 0]:
        raise ValueError("it holds no calibration")
    distorted = np.any(info.d)
    if distorted and not rectified and info.distortion_model not in _FISHEYE:
        raise ValueError(
            f"its distortion_model {info.distortion_model!r} is not one of {', '.join(_FISHEYE)}"
        )
    width, height = info.roi.width or info.width, info.roi.height or info.height
    if rectified and distorted and (width, height) != (info.width, info.height):
        raise ValueError("it has a region of interest, which rectifying has moved. Use the raw image")
    matrix[:2, 2] -= info.roi.x_offset, info.roi.y_offset
    fisheye = not rectified and _FISHEYE.get(info.distortion_model, False)
    terms = list(info.d) if fisheye or (distorted and not rectified) else []
    return Camera.from_opencv(matrix, terms, width=width, height=height, fisheye=fisheye)


def stereo_from_camera(info: Any, rectified: bool) -> np.ndarray:
    """(4, 4) for the cameras of a stereo pair that share one frame, which is the rectified left camera's."""
    projection, matrix = np.reshape(info.p, (3, 4)), np.eye(4)
    if not (projection[0, 0] and projection[1, 1]):
        raise ValueError("it shares its frame with another camera, and has no projection matrix to place it")
    matrix[:2, 3] = -projection[:2, 3] / projection.diagonal()[:2]
    if not rectified:
        matrix[:3, :3] = np.reshape(info.r, (3, 3))
    return matrix

"""The files in which Record3D keeps depth: OpenEXR images, and bare arrays packed with LZFSE."""

import math
from pathlib import Path

import numpy as np

from splathloc.captures.images.photos import MAX_PIXELS, read_file
from splathloc.errors import InputError


def read_exr(path: Path) -> np.ndarray:
    """(H, W) from the red channel, or the only one."""
    import OpenEXR

    try:
        low, high = OpenEXR.File(str(path), header_only=True).header()["dataWindow"]
        if np.prod(high - low + 1.0) > MAX_PIXELS:
            raise ValueError
        channels = OpenEXR.File(str(path), separate_channels=True).channels()
        (channel,) = [channels["R"]] if "R" in channels else channels.values()
    except (RuntimeError, ValueError, IndexError):
        raise InputError(f"{path} cannot be decoded as an RGB or grey EXR image.") from None
    if channel.pixels.dtype.kind != "f":
        raise InputError(f"{path} holds no floating-point distances.")
    return np.asarray(channel.pixels)


def read_lzfse(path: Path, dtype: str, aspect: float) -> np.ndarray:
    """(H, W) values that are stored row by row. The file has no size, so `aspect` gives W / H."""
    try:
        import lzfse
    except ImportError:
        raise InputError(f"{path} is packed with LZFSE. Run `pip install 'splathloc[record3d]'`.") from None
    content = read_file(path)
    try:
        if not content.endswith(b"bvx$"):  # without this mark, the library asks for ever more memory
            raise ValueError
        values = np.frombuffer(lzfse.decompress(content), dtype)
    except (lzfse.error, ValueError, MemoryError):
        raise InputError(f"{path} cannot be unpacked: it is damaged or cut short.") from None
    height = round(math.sqrt(len(values) / aspect))
    if not height or len(values) > MAX_PIXELS or len(values) % height:
        raise InputError(f"{path} holds {len(values)} values, which make no image of its photo's shape.")
    return values.reshape(height, -1)

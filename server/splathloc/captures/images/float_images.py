"""The files in which Record3D keeps depth: OpenEXR images, and bare arrays packed with LZFSE."""

import math
import re
from pathlib import Path

import numpy as np

from splathloc.captures.images.photos import MAX_PIXELS, read_file
from splathloc.errors import InputError

# An EXR header's list of channels, if it is 19 bytes long and so holds one channel with a one-letter name.
_ONLY_CHANNEL = re.compile(rb"(channels\x00chlist\x00\x13\x00{3})[A-Z]")


def read_exr(path: Path) -> np.ndarray:
    """(H, W) from the red channel, or the only one. OpenCV's wheels do not read EXR."""
    import av

    decoder = av.CodecContext.create("exr", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options, decoder.thread_count = {"max_pixels": str(MAX_PIXELS)}, 1
    content = _ONLY_CHANNEL.sub(rb"\1Y", read_file(path), count=1)  # FFmpeg takes no other channel alone
    try:
        (frame,) = decoder.decode(av.Packet(content))
    except (av.FFmpegError, ValueError):
        raise InputError(f"{path} cannot be decoded as an RGB or grey EXR image.") from None
    name = frame.format.name
    if not name.endswith(("f16le", "f32le")):
        raise InputError(f"{path} holds no floating-point distances.")
    plane = frame.planes[2 if name.startswith("gbr") else 0]
    values = np.frombuffer(bytes(plane), "<f2" if "f16" in name else "<f4")
    return values.reshape(frame.height, -1)[:, : frame.width]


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

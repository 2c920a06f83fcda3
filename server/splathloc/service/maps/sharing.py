"""Maps in memory that every worker process can map, so that a server holds each one once.

The files themselves are not mapped: their tensors are packed, and a truncated one would kill its readers.
"""

import ctypes
import io
import itertools
import mmap
import os
import pickle
import struct
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from splathloc.localization.site.open_blocks import BlockBudget, OpenBlocks
from splathloc.scenes.manifest import Block
from splathloc.scenes.site_map import Map, SiteMap

_ALIGNMENT = 64  # bytes
_TRAILER = struct.Struct("q")  # where the pickle starts
_CLOSE_ON_EXEC = 1  # from memfd.h
_keys = itertools.count()


class SharedScene:
    """A block, or a site's index, in a file that exists only in memory."""

    def __init__(self, scene: Map, records: tuple[Block, ...] = ()) -> None:
        """`records` are those of a site's blocks."""
        self.descriptor = _memory_file()
        weakref.finalize(self, os.close, self.descriptor)
        _write((scene, records), self.descriptor)
        self.scene, _ = map_scene(self.descriptor)


class SharedMap:
    """Stands for a pipeline in the server's own process. Each worker makes one over the same memory."""

    def __init__(self, scene: Map, budget: BlockBudget, on_block_closed: Callable[[], object]) -> None:
        stored = scene.blocks if isinstance(scene, SiteMap) else ()

        def load(number: int) -> Any:
            block = SharedScene(stored[number].load())
            weakref.finalize(block, on_block_closed)
            return block

        self.key, records = next(_keys), tuple(block.record for block in stored)
        self._own = SharedScene(replace(scene, blocks=()) if isinstance(scene, SiteMap) else scene, records)
        self._blocks: Any = OpenBlocks(load, len(stored), budget)
        self.scene: Map = replace(self._own.scene, blocks=stored) if stored else self._own.scene

    @property
    def nbytes(self) -> int:
        return self.scene.nbytes + self._blocks.nbytes

    def part(self, block: int | None) -> SharedScene:
        """Reads a block that is not in memory."""
        return self._own if block is None else self._blocks[block]


def map_scene(descriptor: int) -> Any:
    """With its records. Its arrays are writable, as torch wants, but a write would stay in this process."""
    memory = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
    (start,) = _TRAILER.unpack(memory[-_TRAILER.size :])
    text, spans = pickle.loads(memory[start:])
    return pickle.loads(text, buffers=[memory[offset : offset + size] for offset, size in spans])


def _memory_file() -> int:
    """Through libc, since the Pythons of conda and uv are built without os.memfd_create."""
    descriptor = ctypes.CDLL(None, use_errno=True).memfd_create(b"splathloc-map", _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        """NumPy's arrays give their memory to `buffer_callback`, and tensors do not."""
        return (
            (torch.from_numpy, (value.contiguous().numpy(),))
            if isinstance(value, torch.Tensor)
            else NotImplemented
        )


def _write(content: object, descriptor: int) -> None:
    text, buffers, spans = io.BytesIO(), list[pickle.PickleBuffer](), []
    _Pickler(text, 5, buffer_callback=buffers.append).dump(content)
    with open(descriptor, "wb", closefd=False) as file:
        for buffer in buffers:
            file.write(bytes(-file.tell() % _ALIGNMENT))
            spans.append((file.tell(), file.write(buffer.raw())))
        start = file.tell()
        pickle.dump((text.getvalue(), spans), file)
        file.write(_TRAILER.pack(start))

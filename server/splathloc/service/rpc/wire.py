"""From bytes to a message. A parsed field may take a hundred times its size, so they are counted first."""

import asyncio
import mmap
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from google.protobuf import json_format, message_factory
from google.protobuf.descriptor import Descriptor
from google.protobuf.message import DecodeError
from grpc import StatusCode

from splathloc.service.rpc.refusal import Refusal
from splathloc.service.settings import ServeSettings

MAX_FIELDS = 512  # for each item of a message; a rig of eight images has about 300
_MAX_ITEMS = 128  # of any list but a batch
_LENGTH_DELIMITED = 2
_FIXED_SIZES = {1: 8, 5: 4}  # by wire type
_UNCOUNTED = 32  # bytes, of a message that is too small to be worth looking into
_SMALL = 1 << 20  # bytes
_COPIES = 4  # of a large message, on its way to a worker
_IN_HEAP = 30 << 20  # bytes; a larger block is mapped afresh each time
_parser = ThreadPoolExecutor(1, "parser")
T = TypeVar("T")


def max_items(method: str, settings: ServeSettings) -> int:
    return settings.max_batch if method == "LocalizeBatch" else _MAX_ITEMS


async def parsed(parse: Callable[[bytes], T], data: bytes) -> tuple[T, int]:
    """With its size. Large messages take turns on one thread, and the event loop runs between them."""
    if len(data) <= _SMALL:
        return parse(data), len(data)
    return await asyncio.wrap_future(_parser.submit(_parse_large, parse, data)), len(data)


def _parse_large(parse: Callable[[bytes], T], data: bytes) -> T:
    """Copies hold the interpreter's lock, for ten times as long in pages that the heap has not had yet.

    So it first touches those that the next copies will get, which NumPy does without the lock.
    """
    for pages in [np.empty(min(len(data), _IN_HEAP), np.uint8) for _ in range(_COPIES)]:
        pages[:: mmap.PAGESIZE] = 0
    del pages
    return parse(data)


def parse_binary(kind: Descriptor, max_items: int, data: bytes) -> Any:
    """`max_items` bounds each list of messages at the top, such as a batch's requests."""
    try:
        _check_items(kind, data, max_items)
        return message_factory.GetMessageClass(kind).FromString(data)
    except (DecodeError, IndexError):
        raise _invalid(f"the request is not a {kind.name} message.") from None


def parse_json(kind: Descriptor, max_items: int, data: bytes) -> Any:
    """A field that it does not know is an error, as it is most likely misspelt."""
    check_json(data, MAX_FIELDS * max_items)
    try:
        return json_format.Parse(data, message_factory.GetMessageClass(kind)())
    except (json_format.ParseError, ValueError, TypeError, RecursionError) as error:
        raise _invalid(f"the request is not a {kind.name} in JSON: {error}") from None


def check_json(data: bytes, max_fields: int) -> None:
    if data.count(b",") > max_fields:
        raise _invalid(f"the request has more than the limit of {max_fields} fields.")


def _check_items(kind: Descriptor, data: bytes, max_items: int) -> None:
    counts: dict[int, int] = {}
    for number, start, end in _fields(data, 0, len(data), MAX_FIELDS + max_items):
        field = kind.fields_by_number.get(number)
        if field and field.message_type:
            counts[number] = counts.get(number, 0) + 1
            if counts[number] > max_items:
                raise _invalid(f"{field.name} has more items than the limit of {max_items}.")
            _count(field.message_type, data, start, end, MAX_FIELDS)


def _count(kind: Descriptor, data: bytes, start: int, end: int, allowed: int) -> int:
    """How many more fields are allowed after those of this message."""
    for number, inner, inner_end in _fields(data, start, end, MAX_FIELDS) if end - start > _UNCOUNTED else ():
        if (allowed := allowed - 1) < 0:
            raise _too_many()
        field = kind.fields_by_number.get(number)
        if field and field.message_type:
            allowed = _count(field.message_type, data, inner, inner_end, allowed)
    return allowed


def _fields(data: bytes, at: int, end: int, limit: int) -> Iterator[tuple[int, int, int]]:
    """Each one's number, and where its content starts and ends."""
    while at < end:
        if (limit := limit - 1) < 0:
            raise _too_many()
        tag, at = _varint(data, at)
        if tag & 7 in _FIXED_SIZES:
            size = _FIXED_SIZES[tag & 7]
        elif tag & 7 in (0, _LENGTH_DELIMITED):
            value, at = _varint(data, at)
            size = value if tag & 7 else 0
        else:
            raise DecodeError
        yield tag >> 3, at, at + size
        at += size


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(10):
        value |= (data[at + index] & 0x7F) << 7 * index
        if data[at + index] < 0x80:
            return value, at + index + 1
    raise DecodeError


def _too_many() -> Refusal:
    return _invalid(f"the request, or an item of it, has more than the limit of {MAX_FIELDS} fields.")


def _invalid(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, message)

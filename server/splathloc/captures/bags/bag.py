"""Opens a bag, and lists its topics and their messages."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from splathloc.captures.files import list_images, some
from splathloc.errors import InputError

if TYPE_CHECKING:
    from rosbags.highlevel import AnyReader

BAG_SUFFIXES = frozenset({".bag", ".db3", ".mcap", ".zstd"})
MAX_BAG_BYTES = 500 * 10**9
MAX_MESSAGES = 5_000_000  # of the topics that are read
_MAX_PAUSE = 5.0  # seconds from the end of one part of a recording to the start of the next
# `rosbag record --split` writes NAME_0.bag, or with each part's start: NAME_2024-05-01-12-00-00_0.bag.
_PART = re.compile(r"(?!\.)(.*?)(?:\d{4}(?:-\d\d){5})?_(\d+)\.bag")
_COMPRESSED = re.compile(rb"(?i)compression_mode:\W*(file|message)")


class Message(NamedTuple):
    topic: str
    received: float  # seconds, by the recorder's clock
    fields: Any

    @property
    def time(self) -> float:
        return stamp_of(self.fields, self.received)


def stamp_of(stamped: Any, received: float) -> float:
    """Seconds. Some drivers leave the stamp at 0."""
    stamp = stamped.header.stamp
    return float(stamp.sec + stamp.nanosec / 1e9) or received


def frame_name(frame_id: str) -> str:
    """ROS 1 allowed a leading slash."""
    return frame_id.lstrip("/")


def is_bag(path: Path) -> bool:
    """A bag's file, the folder of a ROS 2 bag, or one with a split ROS 1 recording and no photos."""
    if not path.is_dir():
        return path.suffix.lower() in BAG_SUFFIXES
    if parts_in(path):
        return not list_images(path)
    return b"rosbag2_bagfile_information" in _metadata(path)


def _metadata(folder: Path) -> bytes:
    return path.read_bytes() if (path := folder / "metadata.yaml").is_file() else b""


def files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return parts_in(path) or sorted(file for file in path.iterdir() if file.is_file())


class Bag:
    def __init__(self, path: Path, reader: "AnyReader") -> None:
        self.path, self._reader = path, reader
        self._firsts: dict[str, Any] = {}
        # Each topic that has messages, with its type's last name, such as Image.
        used = sorted((each.topic, each.msgtype) for each in reader.connections if each.msgcount)
        self.kinds = {topic: kind.rpartition("/")[2] for topic, kind in used}

    def topics(self, *kinds: str) -> list[str]:
        return [topic for topic, kind in self.kinds.items() if kind in kinds]

    def named(self, names: Collection[str], *kinds: str) -> str | None:
        """The topic of these kinds among those that the user named."""
        by_name = {frame_name(topic): topic for topic in self.kinds}
        if unknown := [name for name in names if frame_name(name) not in by_name]:
            raise InputError(f"{self.path} has no messages on {unknown[0]}. It has {some(self.kinds, 20)}.")
        chosen = [topic for name in names if self.kinds[topic := by_name[frame_name(name)]] in kinds]
        if len(set(chosen)) > 1:
            raise InputError(f"--topic names {some(chosen)}. Name at most one for images, and one for poses.")
        return chosen[0] if chosen else None

    def count(self, *topics: str) -> int:
        return sum(each.msgcount for each in self._reader.connections if each.topic in topics)

    def first(self, topic: str) -> Any:
        if topic not in self._firsts:
            if (message := next(self.messages(topic), None)) is None:
                raise InputError(f"{self.path} lacks the messages on {topic} that it lists. Reindex it.")
            self._firsts[topic] = message.fields
        return self._firsts[topic]

    def frame_of(self, topic: str) -> str:
        return frame_name(self.first(topic).header.frame_id)

    def messages(self, *topics: str) -> Iterator[Message]:
        if self.count(*topics) > MAX_MESSAGES:
            raise InputError(
                f"{self.path} has more than the limit of {MAX_MESSAGES:,} messages on {some(topics)}. "
                "Cut it into parts."
            )
        connections = [each for each in self._reader.connections if each.topic in topics]
        with _naming_damage(self.path):
            for connection, received, data in self._reader.messages(connections) if connections else ():
                fields: Any = self._reader.deserialize(data, connection.msgtype)
                if connection.msgtype.startswith("foxglove") and not hasattr(fields, "header"):
                    header = SimpleNamespace(stamp=fields.timestamp, frame_id=fields.frame_id)
                    fields = SimpleNamespace(header=header, **vars(fields))
                yield Message(connection.topic, received / 1e9, fields)


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise InputError(f"{path} is a ROS bag. Run `pip install 'splathloc[bags]'` to read it.") from None
    with _naming_damage(path):
        parts = parts_in(path)
        if sum(file.stat().st_size for file in files_of(path)) > MAX_BAG_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BAG_BYTES / 1e9:g} GB. Split it.")
        _check_continuous(parts)
        # Only the metadata says how a ROS 2 bag's files or messages are compressed.
        if path.name.encode() in (metadata := _metadata(path.parent)) and _COMPRESSED.search(metadata):
            parts = [path.parent]
        elif path.suffix == ".zstd":
            raise InputError(f"{path} has no metadata.yaml beside it. Unpack it with `zstd -d`.")
        # SQLite bags from before ROS 2 Iron do not hold their messages' definitions.
        reader = AnyReader(parts or [path], default_typestore=get_typestore(Stores.ROS2_HUMBLE))
        reader.open()
    try:
        yield Bag(path, reader)
    finally:
        reader.close()


def _check_continuous(parts: Sequence[Path]) -> None:
    """Separate runs may be numbered like parts, and each has its own origin for its poses."""
    from rosbags.rosbag1 import Reader

    spans = []
    for part in parts:
        with _naming_damage(part), Reader(part) as reader:
            if reader.message_count:
                spans.append((part, reader.start_time / 1e9, reader.end_time / 1e9))
    for (before, _, end), (after, start, _) in pairwise(spans):
        if abs(start - end) > _MAX_PAUSE:
            raise InputError(
                f"{after} starts {abs(start - end):.0f} s {'after' if start > end else 'before'} "
                f"{before.name} ends, so they are separate recordings, or a part is missing. "
                "Name one bag, or a folder with only the parts of one recording."
            )


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # rosbags, SQLite and the decompressors each raise their own
        raise InputError(
            f"{path} cannot be read as a bag ({str(error).rstrip('.')}). If its recording was cut off, "
            "repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`."
        ) from None


def _split_recordings(folder: Path) -> list[list[Path]]:
    """By their names alone. Each has its parts in order, and the one with most parts comes first."""
    series = defaultdict(list)
    for path in sorted(folder.glob("*.bag")):
        if (match := _PART.fullmatch(path.name)) and path.is_file():
            series[match[1]].append((int(match[2]), path))
    found = [[path for _, path in sorted(parts)] for parts in series.values() if len(parts) > 1]
    return sorted(found, key=len, reverse=True)


def parts_in(folder: Path) -> list[Path]:
    """Those that the folder stands for."""
    return next(iter(_split_recordings(folder)), [])


def part_notes(path: Path) -> list[str]:
    """What is read of a split recording, given its folder or one of its files."""
    if parts := parts_in(path):
        cut = "is not read, because its recording was cut off. Repair it with `rosbag reindex`."
        read = f"The {len(parts)} bags {parts[0].name} to {parts[-1].name} are read as one recording."
        return [read, *(f"{file.name} {cut}" for file in sorted(path.glob("*.bag.active")))]
    return [
        f"Only {path.name} is read, of {len(parts)} bags that are named like one recording's parts. "
        "To read them together, name a folder that holds only them."
        for parts in _split_recordings(path.parent)
        if path in parts
    ]

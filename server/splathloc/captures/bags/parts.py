"""The files of a ROS 1 recording that `rosbag record --split` has cut up."""

import re
from collections import defaultdict
from pathlib import Path

# NAME_0.bag, or with the time at which each part was begun: NAME_2024-05-01-12-00-00_0.bag.
_PART = re.compile(r"(?!\.)(.*?)(?:\d{4}(?:-\d\d){5})?_(\d+)\.bag")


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
    if not path.is_dir():
        return [
            f"Only {path.name} is read, of {len(parts)} bags that are named like one recording's parts. "
            "To read them together, name a folder that holds only them."
            for parts in _split_recordings(path.parent)
            if path in parts
        ]
    if not (parts := parts_in(path)):
        return []
    return [
        f"The {len(parts)} bags {parts[0].name} to {parts[-1].name} are read as one recording.",
        *(
            f"{file.name} is not read, because its recording was cut off. Repair it with `rosbag reindex`."
            for file in sorted(path.glob("*.bag.active"))
        ),
    ]

"""Reads text files, and the tables of numbers and names in them."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from splathloc.errors import InputError
from splathloc.geometry.pose import MAX_LENGTH, Pose


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turns a failure of the file system, there or below, into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path} cannot be read: {error.strerror or error}.") from None


def read_text(path: Path) -> str:
    """Any of Unicode's encodings, with "\\n" for every kind of line end."""
    try:
        with reading(path):
            return path.read_text(json.detect_encoding(path.read_bytes()))
    except UnicodeDecodeError as error:
        line, byte = error.object.count(b"\n", 0, error.start) + 1, error.object[error.start]
        raise InputError(f"{path}, line {line}: byte {byte:#04x} is no text. Save it as UTF-8.") from None


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Turns a field that is absent or wrong into an error that says where it is."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{place} has no {error.args[0]}.") from None
    except (ValueError, TypeError, IndexError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{place}: {str(error).rstrip('.')}.") from None


def mentions(path: Path, key: str) -> bool:
    """Whether a JSON file holds this key, in any encoding and however damaged the rest is."""
    return f'"{key}"'.encode() in path.read_bytes().replace(b"\0", b"")


def read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with naming(f"{path} is not JSON"):
        fields = json.loads(text)
    if not isinstance(fields, dict):
        raise InputError(f"{path} holds no JSON object.")
    return fields


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    text: str

    @contextmanager
    def expecting(self, form: str) -> Iterator[None]:
        """Turns a failure to parse or to validate into an error that names this line."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}, line {self.number}: {error}") from None
        except (ValueError, IndexError, OverflowError):
            cause = f"expected `{form}` but found {self.text[:120]!r}."
            raise InputError(f"{self.path}, line {self.number}: {cause}") from None


def read_lines(path: Path) -> Iterator[Line]:
    """The lines that are neither blank nor comments, stripped."""
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        if (content := raw.strip()) and not content.startswith("#"):
            yield Line(path, number, content)


def numbers(fields: Sequence[str], count: int) -> list[float]:
    """Exactly `count` finite numbers, or a ValueError."""
    values = [float(field) for field in fields]
    if len(values) != count or not all(map(math.isfinite, values)):
        raise ValueError
    return values


def coordinates(xyz: Sequence[float]) -> tuple[float, ...]:
    """Refuses those so large that a distance would overflow."""
    if (largest := max(map(abs, xyz))) >= MAX_LENGTH:
        raise InputError(f"it has a coordinate of {largest:.3g}, and the limit is {MAX_LENGTH:g}.")
    return tuple(xyz)


def unit_pose(wxyz: Sequence[float], translation: Sequence[float]) -> Pose:
    """A quaternion of another length than 1 means that the columns are not what the format says."""
    if abs((length := math.hypot(*wxyz)) - 1) > 0.02:
        raise InputError(f"its quaternion has length {length:.3g}, not 1. Check the columns' order.")
    return Pose.from_quaternion(wxyz, coordinates(translation))

"""Tables as programs, spreadsheets and survey tools write them, with or without a header."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from statistics import median_high

import numpy as np

from splathloc.captures.images.photos import SUFFIXES
from splathloc.captures.text import read_text
from splathloc.errors import InputError

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254, "yd": 0.9144}
_SPELLINGS = (
    *("m meter meters metre metres", "cm centimeters centimetres", "mm millimeters millimetres"),
    *("km kilometers kilometres", "yd yards", "in inch inches"),
    "ft feet foot usft ftus sft ift",  # the US survey foot is longer by two millionths
)
UNITS = {word: each.split()[0] for each in _SPELLINGS for word in each.split() if word != "in"}
_OTHER_QUANTITY = re.compile(
    r"err(or)?s?|sigma|sd|std(d?ev)?|rmse?|acc(uracy)?|precision|cov(ariance)?|var(iance)?|residual|"
    r"vel(ocity)?|speed|twist|heading|offset|antenna|station|dest|target|home|take|takeoff|ground|terrain|agl|"
    r"geoid(al)?_(height|sep.*)|undulation|resolution|dimension|pixels?|bearing|track|gimbal|\ddop|[hvp]dop|"
    r"exposure|shutter|duration|latency|delay"
)
IMAGE_NAME = re.compile(rf"(?i).*({'|'.join(map(re.escape, SUFFIXES))})")

_MAX_LINE = 1 << 16  # characters
_SAMPLE = 50  # lines that decide the separator
_GROUPS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)([1-9]\d?\d?([{other}{_GROUPS}]\d{{3}})+|\d*)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MEASURE = re.compile(r"(?i)[NSEW]? ?[-+]?\d[\d.,]*( ?(°|deg|[d:] ?\d)[^,;|]*|[ \d.]+[NSEW]|( ?[a-z]+)*)")
_COMMENT = re.compile(r'["\t]*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)')  # but not a spreadsheet's #DIV/0!
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"(?![,;\t|\n])[^"]*(""[^"]*)*"(?![^,;\t|\n])')  # no ditto mark
_NO_VALUE = re.compile(r"(?i)|[-+]?(nan|inf|infinity)|-nan\(ind\)|null|none|n/?a|#n/a|-")
_SPACED_NAME = re.compile(rf'(?i)(?<!\S)(?![-+\d.,e]+\s)[^\s"][^"]{{0,250}}?({IMAGE_NAME.pattern[6:]})(?!\S)')
_STATED_UNIT = re.compile(r"(?i)\b(?:units?\W+|in )(?:us.|survey.|international.)*([a-z]+)")


@dataclass(frozen=True)
class Table:
    path: Path
    titles: list[str]  # the other lines above the rows
    header: list[str]  # empty if there is none
    lines: list[int]  # each row's number in the file
    rows: list[list[str]]
    separator: str

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    @property
    def width(self) -> int:
        return max(map(len, self.rows), default=0)

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        sample = self.cells(column)[:: 1 + len(self.rows) // _SAMPLE]
        return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)

    def name(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else ""

    def title(self, column: int) -> str:
        return f'"{self.name(column)[:60]}"' if self.name(column) else f"column {column + 1}"

    def refusal(self, row: int | None, cause: str) -> InputError:
        return InputError(f"{self.path}{'' if row is None else f', line {self.lines[row]}'}: {cause}")

    def only(self, columns: Sequence[int]) -> int:
        """Of those that give one coordinate. They must not disagree."""
        for other in (column for column in columns if self.cells(column) != self.cells(columns[0])):
            both = f"{self.title(columns[0])} and {self.title(other)}"
            raise self.refusal(None, f"it has both {both} for one coordinate. Keep the one to use.")
        return columns[0]

    def note(self, columns: Iterable[int]) -> str:
        return f"Of {self.path.name}, these columns are used: {', '.join(map(self.title, columns))}."

    def numbers(self, columns: Sequence[int], cells: Sequence[Sequence[str]] | None = None) -> np.ndarray:
        """(N, K), with NaN where a row gives no value. `cells` stand in for those of the columns."""
        cells = cells or [self.cells(column) for column in columns]
        points, commas = (parse_numbers(cells, mark) for mark in ".,")
        # A column's own numbers show its decimal mark. Where all are like 1,250, the other columns' do.
        votes = np.sign(np.isinf(points).sum(0) - np.isinf(commas).sum(0))
        doubtful = (votes == 0) & np.isfinite(points) & (abs(commas) < abs(points))
        shown = set(votes.tolist()) - {0} or {1 if self.separator == ";" and doubtful.any() else 0}
        values = np.where((votes > 0) | ((votes == 0) & (shown == {1})), commas, points)
        for row, place in np.argwhere(doubtful & (shown not in ({1}, {-1}))):
            cause = f"{cells[place][row]} may have a decimal comma or a thousands separator."
            raise self.refusal(row, f"{cause} Write it with a decimal point.")
        for row, place in np.argwhere(np.isinf(values)):
            found = self.cells(columns[place])[row][:60]
            raise self.refusal(
                row,
                f"expected a number in {self.title(columns[place])} but found {found!r}. "
                "Write plain numbers, all with a decimal point or all with a decimal comma.",
            )
        return values

    def unit(self, column: int, said: Iterable[str] = (), *, height: bool = False) -> str | None:
        """Of a length, by its header or what else is `said` of it, or by a column or a title on units."""
        titles = [title for title in self.titles if height or not re.search(r"(?i)height|\balt|elev", title)]
        general = _STATED_UNIT.findall(" ".join(titles).lower())
        for index, name in enumerate(self.header):
            if re.fullmatch("((length|linear|distance|position)_)?(units?|uom)", plain(name)):
                general = [word for cell in set(self.cells(index)) for word in words(cell)]
                if not set(general) <= UNITS.keys() | {"us", "survey"}:
                    raise self.refusal(None, f"{self.title(index)} holds no known unit, such as m or ft.")
        own = [*words(self.name(column)), *said]
        units = {UNITS[w] for w in own if w in UNITS} or {UNITS[w] for w in general if w in UNITS}
        if len(units) > 1:
            raise InputError(f"{self.path}: {self.title(column)} has several units. Convert it to one.")
        return next(iter(units), None)


def read_table(path: Path, is_header: Callable[[list[str]], bool] = lambda _: False) -> Table:
    """The header is the lowest line above the rows that `is_header`, or else one that has their shape."""
    texts = {
        number: re.sub(r"(?<=\d)\s+#( .*)?$", "", text).replace("\N{MINUS SIGN}", "-")
        for number, raw in enumerate(_unfolded(read_text(path)).split("\n"), 1)
        if (text := raw[:_MAX_LINE].strip(" \N{NO-BREAK SPACE}")).strip(",;\t\"' ")
    }
    body = [number for number, text in texts.items() if not _COMMENT.match(text)]
    sample = [texts[number] for number in body[:: 1 + len(body) // _SAMPLE]] or [""]
    # The separator that yields most values. csv.Sniffer and CleverCSV go by the rows' shapes, and so split
    # at decimal commas, and at the spaces in names and titles.
    counts = {mark: [_count(text, mark) for text in sample] for mark in "\t;|, "}
    separator = next(mark for mark in counts if sum(counts[mark]) >= 0.6 * max(map(sum, counts.values())))
    usual = median_high([count for count in counts[separator] if count] or [1])

    def first_with(least: int) -> int:
        return next((n for n in body if _count(texts[n], separator) >= least), max(texts, default=0) + 1)

    full, start = first_with(usual), first_with(min(2, usual))
    headers = {number: _header(text, separator) for number, text in texts.items() if number < full}
    above = max((number for number in body if number < start), default=0)
    found = max((number for number, header in headers.items() if is_header(header)), default=0)
    if not found and above and start in texts and not re.search("[=:]", texts[above]):
        names, width = headers[above], len(_split(texts[start], separator))
        shaped = len(names) == width if separator == " " else separator in texts[above]
        found = above if shaped and len(names) > 3 and any(names[1:]) else 0  # a title fills only one cell
    if separator == "\t" and not (found and "\t" in texts[found]):  # they may only align the columns
        separator = " "
    lines = [number for number in body if number > (found or start - 1)]
    titles = [text for number, text in texts.items() if number < start and number != found]
    rows = [_split(texts[number], separator) for number in lines]
    header = headers.get(found, [])
    if separator == "\t" and "" in header[1:-1] and len({sum(map(bool, r)) for r in [header, *rows]}) == 1:
        header, *rows = ([cell for cell in row if cell] for row in [header, *rows])  # runs of tabs align them
    if header[:1] == [""] and rows and len(header) > len(rows[0]):  # that cell held only the comment's mark
        del header[0]
    units = rows[0] if header and rows and lines[0] < start else []  # a row of them may follow the header
    if units and not any(re.search(r"\d", cell) or IMAGE_NAME.match(cell) for cell in units):
        header = [f"{a} ({b})" if words(b) else a for a, b in zip_longest(header, units, fillvalue="")]
        del rows[0], lines[0]
    return Table(path, titles, header, lines, rows, separator)


def words(title: str) -> list[str]:
    """`GPSAltitude (ft)` and `gpsaltitude_ft` both give gps, altitude and ft."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|(?i:(?<=^gps))", " ", title)
    spaced = re.sub(r"\bm?a\.?(m\.?)?s\.?l\b", "asl", spaced.lower())
    return re.findall(r"[^\W_]+", re.sub(r"""[(\[]in[)\]]|_in$""", " inch ", spaced.replace("(')", " ft")))


def plain(title: str) -> str:
    """A column's words without any in brackets, joined by _."""
    return "_".join(words(re.sub(r"[(\[].*", "", title)))


def is_other_quantity(title: str) -> bool:
    """Whether a column holds something other than where the camera is: an error, a speed, a photo's size."""
    return any(map(_OTHER_QUANTITY.fullmatch, [*words(title), plain(title)])) or "px" in words(title)[1:]


def parse_numbers(cells: Sequence[Sequence[str]], mark: str) -> np.ndarray:
    """(N, K) from K columns with this decimal mark: NaN where a cell has no value, and inf for other text."""
    digits = str.maketrans(mark, ".", _GROUPS + ".,".replace(mark, ""))

    def value(cell: str) -> float:
        if _NUMBERS[mark].fullmatch(cell):
            return number if abs(number := float(cell.translate(digits))) < 1e30 else math.inf
        return math.nan if is_blank(cell) else math.inf

    return np.array([list(map(value, column)) for column in cells]).T


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_blank(cell))


def is_blank(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return bool(_NO_VALUE.fullmatch(cell))


def _unfolded(text: str) -> str:
    """Moves the line breaks in quoted cells to the end of their row, so that lines keep their numbers."""
    marked = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text)
    return "\n".join(row.replace("\r", " ") + "\n" * row.count("\r") for row in marked.split("\n"))


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        text = re.sub(r"\s", " ", text).strip()
        text = text if '"' in text else _SPACED_NAME.sub(r'"\g<0>"', text, count=1)
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [re.sub(r"\s", " ", cell).strip() for cell in cells]


def _count(text: str, separator: str) -> int:
    """How many values a line has if it is split there."""
    cells = _split(text, separator) if separator == " " or separator in text else []
    return sum(is_number(cell) or bool(_MEASURE.fullmatch(cell)) for cell in cells)


def _header(text: str, separator: str) -> list[str]:
    """It may be a comment with a separator of its own, as in "# format: t, x, y"."""
    text = re.sub(r"(?i)^[#%/ ]*([a-z ]+:\s+)?", "", text)
    if mark := next((mark for mark in separator.strip(" ") + ";|,\t" if mark in text.strip()), None):
        return [cell.lstrip("#% ") for cell in _split(text, mark)]
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)

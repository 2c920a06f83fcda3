"""Reads a list of photos and where they were taken, in lengths or in latitude and longitude."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, filterfalse
from pathlib import Path

import numpy as np

from splathloc.captures import tables
from splathloc.captures.control_points import Positions
from splathloc.captures.files import some
from splathloc.captures.tables import METRES, UNITS, Table, is_number, is_text, words
from splathloc.errors import InputError
from splathloc.geometry.earth import HeightDatum

# A column is of the first axis here that it names, so "X (Northing)" is y, and "Altitude" beats "Height".
_AXES = [
    ("latitude", "lat|latitude"),
    ("longitude", "lon|long|lng|longitude"),
    ("x", "east|easting"),
    ("y", "north|northing"),
    ("z", "alt|altitude|elev?|elevation|up"),
    *((axis, f"t?{axis}|pos{axis}") for axis in "xyz"),
    ("z", "height|hgt|ht|hae|ellh|msl|asl"),
    *zip("xyz", "enh", strict=True),
]
_DATUMS: dict[HeightDatum, str] = {
    "ellipsoid": r"ellh?|ellips.*|hae",
    "sea_level": r"msl|asl|sea|ortho.*|egm\d*|navd\d*",
}
_ALTITUDE_REFS = {"0": "above", "1": "below", "2": "above", "3": "below"}
_TITLE_DATUM = re.compile(r"(?i)ellipsoid|\ba?msl\b|sea.level|orthometric")
_NEUTRAL = re.compile(
    r"gps|gnss|exif|camera|abs|absolute|rel|relative|deg|degrees?|decimal|dd|dms|in|above|below|mean|level|"
    r"us|survey|local|grid|utm|coord(inate)?|pos(ition)?|[nsew]|south|west|"
    r"(wgs|etrs|itrf|nad|epsg)?(8[3489]|96|20\d\d|4326|4979)?"
)
# The words in the title of a column that says how to read an axis, and those that say so by themselves.
_QUALIFIER = re.compile(r"ref|reference|hemi|hemisphere|dir|direction|sign|type|mode|system|units?|datum")
_SYSTEM = re.compile(
    r"(.*_)?(hemi(sphere)?|quadrant|datum|crs|srs|epsg|zone|coordinate_system|south|west)|"
    r"ref|n_?s|e_?w|min(utes)?|sec(onds)?"
)
_SIDES = {"latitude": "n|north|s|south", "longitude": "e|east|w|west"}
_ANY_SIDE, _DATE = "|".join(_SIDES.values()), r"\d+[-./]\d+[-./].*"  # a German "Datum" is a date
_ANGLE = re.compile(  # degrees, minutes and seconds, with a hemisphere before or after
    r"(?i)([a-z]?) ?([-+]?[\d.,]+(?:e-\d+)?)"
    r"(?:(?: ?[°ºd:]| ?deg| ) ?(?:([\d.,]+)[^\w.,]*([\d.,]*)\W*)?)? ?([a-z]*)"
)
_LENGTH = re.compile(r"(?i)(.*?\d) ?((?:[a-z]+ ?)*)")
_NAME = re.compile(r"(.*_)?(name|label|file|filename|sourcefile|image|imagename|img|photo|path)")
_PHOTO_NAME = re.compile(r"(?i).*\.[a-z]{3,4}|\d+(\.\d+)?s")
_WGS84 = re.compile(r"(?i)epsg:(4326|4979)|\+proj=longlat")  # the first line of OpenDroneMap's geo.txt
_GRID = re.compile(r"(?i)epsg\W*(?!32[67]\d\d|258[23]\d|269[012]\d)(\d{4,5})")  # UTM's zones are in metres
_MAX_DEGREES = 0.05  # across a capture: 5 km, where no one maps 5 cm that far from their origin


def read_positions(path: Path) -> Positions:
    table = tables.read_table(path, lambda header: len({_axis(name)[0] for name in header} - {""}) > 1)
    name = _name_column(table)
    columns, geographic = _named_columns(table) if table.header else (_columns_beside(table, name), False)
    values, said = _values(table, columns, geographic)
    given = np.isfinite(values).all(1)
    if np.abs(values[given]).max(initial=0) > 1e12:
        raise InputError(f"{path} holds a coordinate of {np.abs(values[given]).max():g}, which no place has.")
    notes = [table.note([name, *columns])] if table.header else []
    units = [table.unit(column, said[place], height=place == 2) for place, column in enumerate(columns)]
    declared = any(map(_WGS84.search, table.titles))
    if not (geographic or any(units[:2])) and given.any() and (declared or _look_like_degrees(values[given])):
        # Where the columns are called x and y, x is the one that runs east.
        east_first = declared or bool(table.header) or np.abs(values[given, 0]).max() > 90
        east_first = "s" in said[1] or "n" in said[1] or (east_first and not {"n", "s"} & said[0])
        order = "longitude and latitude" if east_first else "latitude and longitude"
        notes.append(f"{path.name} is taken to hold {order}.")
        columns, geographic = [columns[1], columns[0], columns[2]] if east_first else columns, True
        values, said = _values(table, columns, geographic)
    for row, _ in np.argwhere(geographic & (np.abs(values[:, :2]) > (90, 180))):
        raise table.refusal(row, "its latitude is over 90, or its longitude over 180. Check the columns.")
    units = ["m", "m", units[2]] if geographic else units
    if not geographic and None in units and set(units) - {None, "m"}:
        raise InputError(f"{path} gives no unit for {table.title(columns[units.index(None)])}. Add it.")
    values *= [METRES[unit or "m"] / METRES[units[0] or "m"] for unit in units]
    names, by_name = table.cells(name), dict[str, list[float]]()
    for row in np.flatnonzero(given).tolist():
        if by_name.setdefault(names[row], values[row].tolist()) != values[row].tolist():
            raise table.refusal(row, f"{names[row]} already has another position.")
    if not given.all():
        notes.append(f"{path.name} gives no position for {some(np.array(names)[~given])}.")
    datum = _datum(said[2]) or _datum(words(" ".join(_TITLE_DATUM.findall(str(table.titles))))) or "unknown"
    if geographic:
        return Positions(path, by_name, tuple(notes), datum)
    first_row = (f"{table.name(column)} {table.cells(column)[:1]}" for column in range(table.width))
    grid = _GRID.search(" ".join([*table.titles, *first_row]))
    return Positions(path, by_name, tuple(notes), None, units[0], grid[1] if grid and not units[0] else None)


def _axis(title: str) -> tuple[str, int]:
    """The axis that a header names, and how weakly."""
    own = words(title)
    found = ((axis, rank) for rank, (axis, names) in enumerate(_AXES) if _any(names, own))
    return next(found, ("", 0))


def _any(pattern: str | re.Pattern[str], among: Sequence[str] | set[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in among)


def _is_other(table: Table, column: int) -> bool:
    """Also the base station's place, an estimate and a photo's height."""
    own, name = words(title := table.name(column)), tables.plain(title)
    sized = re.sub("height$", "width", name) in map(tables.plain, table.header) or "image" in own
    return (
        tables.is_other_quantity(title)
        or _any("base|est|estimated", own)
        or (name.endswith("height") and sized)
    )


def _datum(said: Sequence[str] | set[str]) -> HeightDatum | None:
    stated = (datum for datum, pattern in _DATUMS.items() if _any(pattern, said))
    return next(stated, "sea_level" if {"gps", "altitude"} <= set(said) else None)


def _name_column(table: Table) -> int:
    def merit(column: int) -> tuple[bool, ...]:
        named = bool(_NAME.fullmatch(tables.plain(table.name(column))))
        return table.mostly(column, _PHOTO_NAME.fullmatch), named, table.mostly(column, is_text)

    return max(range(table.width or 1), key=merit)


def _columns_beside(table: Table, name: int) -> list[int]:
    """Without a header, the three values that follow the name, or else those before it."""
    valued = [c for c in range(table.width or 4) if c != name and not _holds(table, c, _ANY_SIDE)]
    after, before = [c for c in valued if c > name][:3], [c for c in valued if c < name][-3:]
    if len(after) < 3 and len(before) < 3:
        raise table.refusal(0, f"expected `name x y z` but found {' '.join(table.rows[0])[:120]!r}.")
    return after if len(after) == 3 else before


def _named_columns(table: Table) -> tuple[list[int], bool]:
    """The three to use, and whether they are latitude, longitude and height."""
    for index, row in enumerate(table.rows):
        if any(row[len(table.header) :]):
            cause = f"it has {len(row)} cells under a header of {len(table.header)}."
            raise table.refusal(index, f"{cause} Put quotes round cells that hold a comma or a space.")
    found: dict[str, list[int]] = {}
    for column, title in enumerate(table.header):
        valued = any(re.search(r"\d", cell) for cell in table.cells(column))
        if valued and not (_is_other(table, column) or _any(_QUALIFIER, words(title))):
            found.setdefault(_axis(title)[0], []).append(column)
    geographic = "latitude" in found and "longitude" in found

    def rank(column: int) -> tuple[bool, int, int]:
        own = words(title := table.header[column])
        return _any("rel|relative", own), geographic * [*_DATUMS, None].index(_datum(own)), _axis(title)[1]

    columns = []
    for axis in ("latitude", "longitude", "z") if geographic else "xyz":
        if axis not in found:
            raise InputError(
                f"{table.path} has no values for {'altitude' if geographic else axis} among "
                f"{some(table.header, 12)}. Name them `name x y z` or `name latitude longitude altitude`."
            )
        best = min(map(rank, found[axis]))
        columns.append(table.only([column for column in found[axis] if rank(column) == best]))
    return columns, geographic


def _holds(table: Table, column: int, pattern: str) -> bool:
    cells = set(map(str.lower, table.cells(column))) - {""}
    return bool(cells) and all(re.fullmatch(pattern, cell) for cell in cells)


def _qualifiers(table: Table, used: Sequence[int], column: int, axis: str) -> Iterator[int]:
    """The columns that say how to read this one, by their titles or their cells: hemisphere, datum, unit."""
    for other in (each for each in range(table.width) if each not in used and not _is_other(table, each)):
        title, (named, _) = table.name(other), _axis(table.name(other))
        if axis in _SIDES and _holds(table, other, rf"{_SIDES[axis]}|[ns]\W+[ew]"):
            if other == column + 1 or named == axis or _SYSTEM.fullmatch(tables.plain(title)):
                yield other
            elif _any("(?i)[sw].*|.*w", table.cells(other)):
                raise table.refusal(None, f"{table.title(other)} may hold hemispheres. Rename or remove it.")
        elif named == axis:
            yield from [other] if _any(_QUALIFIER, words(title)) or _holds(table, other, r"\D+") else []
        elif axis in _SIDES:
            yield from [other] if other == column + 1 and _holds(table, other, "[a-z]") else []
        elif axis == "z" and not _holds(table, other, f"{_ANY_SIDE}|{_DATE}"):
            general = _SYSTEM.fullmatch(tables.plain(title)) and named not in _SIDES
            yield from [other] if general or _holds(table, other, "|".join(_DATUMS.values())) else []


def _values(table: Table, columns: Sequence[int], geographic: bool) -> tuple[np.ndarray, list[set[str]]]:
    """(N, 3) with their signs, and the words that go with each column."""
    parts, signs, said = [], np.ones((len(table.rows), 3)), []
    for place, column in enumerate(columns):
        axis = ((*_SIDES, "z") if geographic else "xyz")[place]
        split = [_parts(cell, angle=place < 2) for cell in table.cells(column)]
        parts += [[cell[part] for cell in split] for part in range(3)]
        title = words(table.name(column))
        # Plain words before the axis's own may only say whose it is, as in drone_latitude.
        lead = next((i for i, word in enumerate(title) if _axis(word)[0]), 0)
        title = [word for i, word in enumerate(title) if i >= lead or _is_known(word) or not word.isalpha()]
        if axis in _SIDES and _any(("(?i) ?[ew] ?", "(?i) ?[ns] ?")[place], {cell[3] for cell in split}):
            raise table.refusal(None, f"{table.title(column)} has the other coordinate's hemispheres.")
        sources = [(column, [[*title, *words(cell[3])] for cell in split])]
        sources += [(c, list(map(words, table.cells(c)))) for c in _qualifiers(table, columns, column, axis)]
        for source, rows in sources:
            if place == 2 and "ref" in words(table.name(source)):  # EXIF's numbers
                rows[:] = [[_ALTITUDE_REFS.get(word, word) for word in row] for row in rows]
            if geographic or source == column:
                for word in sorted(filterfalse(_is_known, set(chain(*rows)))):
                    raise InputError(
                        f"{table.path}: {word!r} in {table.title(source)} is not understood, and may change "
                        "the positions. Give lengths in m or ft, or signed degrees on WGS 84, and remove it."
                    )
            elif len({tuple(row) for row in rows if row}) > 1:
                raise table.refusal(None, f"{table.title(source)} varies. Convert the rows to one system.")
            negative = ("s|south", "w|west", "below")[place]
            signs[[_any(negative, row) and geographic for row in rows], place] = -1
        said.append({word for _, rows in sources for row in rows for word in row})
    numbers = table.numbers(np.repeat(columns, 3).tolist(), parts).reshape(-1, 3, 3)
    for row, place, _ in np.argwhere(numbers[..., 1:] > 60):
        raise table.refusal(row, f"{table.title(columns[place])} has over 60 minutes or seconds of arc.")
    sizes = np.abs(numbers) @ (1, 1 / 60, 1 / 3600)
    return np.where(np.signbit(numbers[..., 0]) | (signs < 0), -sizes, sizes), said


def _parts(cell: str, angle: bool) -> tuple[str, str, str, str]:
    """The number, its minutes and seconds, and the words that go with it."""
    if not is_number(cell) and angle and (match := _ANGLE.fullmatch(cell)):
        return match[2], match[3] or "0", match[4] or "0", f"{match[1]} {match[5]}"
    match = _LENGTH.fullmatch(cell)
    return (match[1], "0", "0", match[2]) if match else (cell, "0", "0", "")


def _is_known(word: str) -> bool:
    return bool(word in UNITS or _axis(word)[0] or _datum([word]) or _NEUTRAL.fullmatch(word))


def _look_like_degrees(values: np.ndarray) -> bool:
    """Most rows are close together, which allows for bad fixes and for the 180th meridian."""
    middle = np.sort(values[:, :2], axis=0)[len(values) // 2]
    close = np.abs((values[:, :2] - middle + 180) % 360 - 180).max(1) < _MAX_DEGREES
    smaller, larger = np.sort(np.abs(values[:, :2]).max(0))
    return bool(close.mean() > 0.7 and smaller <= 90 and larger <= 180 and np.abs(middle).max() > 1)

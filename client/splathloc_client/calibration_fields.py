"""The fields of a calibration file in YAML, JSON, XML or ROS's INI, with keys in lower case.

Values are strings, lists and dicts. Everything here raises ValueError, or KeyError for an absent field.
"""

import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

Fields = dict[str, Any]

# No calibration is deeper or longer, however far YAML's aliases would expand.
_MAX_DEPTH = 3
_MAX_ITEMS = (4, 50, 100, 300)  # by the depth that is left; the last level is for a row of Kalibr's matrices
_TWICE = "there twice"


def parse(text: str) -> Fields:
    """An INI file gives `cameras`, with the fields of each by its name."""
    if text.lstrip().startswith("<"):
        return _parse_xml(text)
    if re.search(r"(?im)^[ \t]*\[image\][ \t]*$", text):
        return {"cameras": _parse_ini(text)}
    return _parse_yaml(text)


def numbers(fields: Fields, *spellings: str, count: int | None = None) -> list[float]:
    """A number, a list, a list of rows, or a matrix with `rows`, `cols` and `data`."""
    key = next((key for key in spellings if key in fields), spellings[0])
    value = fields[key]
    if value is _TWICE:
        raise ValueError(f"{key} is {_TWICE}")
    try:
        if isinstance(value, dict):
            count = count or int(float(value["rows"]) * float(value["cols"]))
            value = value["data"]
        found = np.asarray(value.split() if isinstance(value, str) else value, float).ravel()
    except (ValueError, TypeError, KeyError, OverflowError):
        raise ValueError(f"{key} is {str(value)[:120]}, where numbers with decimal points belong") from None
    if count is not None and len(found) != count:
        raise ValueError(f"{key} has {len(found)} numbers, not {count}")
    if not np.isfinite(found).all():
        raise ValueError(f"{key} holds a number that is not finite")
    return list(found.tolist())


def _gathered(items: list[tuple[str, Any]]) -> Fields:
    """A key with two values is an error only if it is read."""
    fields: Fields = {}
    for key, value in items:
        if fields.setdefault(key.strip().lower(), value) != value:
            fields[key.strip().lower()] = _TWICE
    return fields


def _parse_yaml(text: str) -> Fields:
    try:
        import yaml
    except ImportError:
        raise ValueError("reading YAML needs PyYAML. Run `pip install pyyaml`") from None

    # OpenCV writes a directive that is not YAML, and reads `key:value` without the space.
    text = re.sub(r"(?im)^[ \t]*%YAML.*", "", text).replace("\N{NO-BREAK SPACE}", " ").expandtabs(2)
    text = re.sub(r"(?m)^( *[\w.]+):(?=\S)", r"\1: ", text)
    try:
        # Nodes, because the loaders refuse OpenCV's tags, take 0640 for octal and let a key repeat.
        # The first document, because `rostopic echo` ends each message with ---.
        root = next(iter(yaml.compose_all(text, yaml.BaseLoader)), None)
        return dict(_from_node(root, _MAX_DEPTH)) if isinstance(root, yaml.MappingNode) else {}
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not YAML ({' '.join(str(error).split())})") from None


def _from_node(node: Any, depth: int) -> Any:
    if node.id == "scalar" or depth < 0:
        return node.value.strip() if node.id == "scalar" else "..."
    if not depth and (node.id != "sequence" or len(node.value) > _MAX_ITEMS[0]):
        return "..."
    items = node.value[: _MAX_ITEMS[depth]]
    if node.id == "sequence":
        return [_from_node(item, depth - 1) for item in items]
    return _gathered([(_from_node(key, -1), _from_node(value, depth - 1)) for key, value in items])


def _parse_xml(text: str) -> Fields:
    if "<!DOCTYPE" in text:
        raise ValueError("it declares a DOCTYPE, which OpenCV's files never do. Remove it")
    try:
        fields = _from_element(ElementTree.fromstring(text.lstrip()), _MAX_DEPTH)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not XML ({error})") from None
    return fields if isinstance(fields, dict) else {}


def _from_element(element: ElementTree.Element, depth: int) -> Any:
    if not (len(element) and depth):
        return (element.text or "").strip().strip('"')
    return _gathered([(child.tag, _from_element(child, depth - 1)) for child in element])


def _parse_ini(text: str) -> dict[str, Fields]:
    """Each camera is an [image] section and one of its own. A key has a line, and its numbers follow."""
    cameras: dict[str, Fields] = {}
    for block in re.split(r"(?im)^[ \t]*\[image\][ \t]*$", re.sub(r"(?m)[#;].*", "", text))[1:]:
        name = ""
        items: list[tuple[str, list[str]]] = []
        for line in filter(None, map(str.strip, block.split("\n"))):
            if line.startswith("["):
                name = line.strip("[]").lower() if name in ("", "externals") else name
            elif line[0].isalpha():
                items.append(("_".join(line.split()), []))
            elif items:
                items[-1][1].extend(line.split())
        if cameras.setdefault(name, _gathered(items)) != _gathered(items):
            raise ValueError(f"camera {name} is {_TWICE}")
    return cameras

"""The settings file: TOML with the tables [build], [localization] and [serve]."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from splathloc.captures.text import read_text
from splathloc.errors import InputError

_TABLES = ("build", "localization", "serve")
Model = TypeVar("Model", bound=BaseModel)
Settings = Mapping[str, Any]


def read_table(path: Path | None, table: str) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not TOML: {error}.") from None
    for name, content in tables.items():
        if name not in _TABLES or not isinstance(content, dict):
            raise InputError(f"{path} has {name!r} at its top level, where only the tables {_TABLES} belong.")
    return dict(tables.get(table, {}))


def load_settings(
    model: type[Model],
    path: str | PathLike[str] | None,
    table: str,
    settings: Settings | None = None,
    inherited: Settings | None = None,
    /,
    **flags: object,
) -> Model:
    """Each wins over those before: `inherited`, the file's table, `settings`, and flags that are not None."""
    in_file = read_table(None if path is None else Path(path), table)
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return model.model_validate({**(inherited or {}), **in_file, **(settings or {}), **given})
    except ValidationError as error:
        raise InputError(f"{path or 'the settings'}, [{table}]: {explain(error)}.") from None


def explain(error: ValidationError) -> str:
    problems = []
    for problem in error.errors():
        key = ".".join(map(str, problem["loc"]))
        cause = "no such setting" if problem["type"] == "extra_forbidden" else problem["msg"]
        problems.append(f"{key}: {cause}" if key else cause)
    return "; ".join(problems)

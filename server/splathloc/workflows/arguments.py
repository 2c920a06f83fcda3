"""From what a caller may pass to what the packages take."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from splathloc.config import Model, explain, read_table
from splathloc.errors import InputError

AnyPath = str | PathLike[str]
Settings = Mapping[str, Any]


def path_of(given: AnyPath | None) -> Path | None:
    return None if given is None else Path(given)


def text_of(given: object) -> str | None:
    """Of a camera: the library's or the client's value, its text, or its file."""
    return None if given is None else str(given)


def settings_of(
    model: type[Model],
    table: str,
    config: AnyPath | None,
    settings: Settings | None = None,
    *,
    inherited: Settings | None = None,
    **flags: object,
) -> Model:
    """Each wins over those before: `inherited`, the file's table, `settings`, and flags that are not None."""
    given = {name: value for name, value in flags.items() if value is not None}
    fields = {**(inherited or {}), **read_table(path_of(config), table), **(settings or {}), **given}
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"{config or 'the settings'}, [{table}]: {explain(error)}.") from None

"""What a release has offered stays. `buf breaking` guards the RPCs.

A release-*.txt is never edited. New names go into an unreleased-TOPIC.txt until the next release.
"""

import inspect
from enum import Enum
from pathlib import Path

import typer.main

import splathloc
import splathloc_client
from splathloc.cli.main import app
from splathloc.localization.settings import LocalizationSettings
from splathloc.mapping.settings import BuildSettings
from splathloc.service.settings import ServeSettings
from splathloc.service.telemetry.metrics import Metrics
from splathloc_client import axes


def surface():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {flag}" for option in command.params for flag in option.opts)
    tables = {"build": BuildSettings, "localization": LocalizationSettings, "serve": ServeSettings}
    yield from (f"setting {table}.{key}" for table, model in tables.items() for key in model.model_fields)
    yield from (
        f"metric {metric.name}" for metric in Metrics().registry.collect() if "splathloc" in metric.name
    )
    for module in (splathloc, splathloc_client):
        for name in module.__all__:
            yield from members(f"{module.__name__}.{name}", getattr(module, name))
    for name, function in inspect.getmembers(axes, inspect.isfunction):
        if function.__module__ == axes.__name__ and not name.startswith("_"):
            yield from arguments(f"{axes.__name__}.{name}", function)


def members(name, kind):
    yield f"python {name}"
    if inspect.isfunction(kind):
        yield from arguments(name, kind)
    elif issubclass(kind, Enum):
        yield from (f"python {name}.{member.name}" for member in kind)
    elif not issubclass(kind, Exception):
        yield from arguments(name, kind)
        for member in (member for member in dir(kind) if not member.startswith("_")):
            yield f"python {name}.{member}"
            if callable(value := getattr(kind, member)):
                yield from arguments(f"{name}.{member}", value)


def arguments(name, function):
    given = [
        argument for argument in inspect.signature(function).parameters.values() if argument.name != "self"
    ]
    for position, argument in enumerate(given):
        yield f"python {name}({argument.name})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({argument.name}) in position {position}"
        if argument.default is not argument.empty:
            yield f"python {name}({argument.name}) is optional"


def recorded(pattern):
    return {line for path in Path(__file__).parent.glob(pattern) for line in path.read_text().splitlines()}


def test_nothing_released_is_removed_or_reordered():
    assert not recorded("release-*.txt") - set(surface()), "programs rely on these"


def test_a_new_argument_of_a_released_function_is_optional():
    released, offered = recorded("release-*.txt"), set(surface())
    added = [line for line in offered - released if line.endswith(")") and line.split("(")[0] in released]
    assert not [line for line in added if f"{line} is optional" not in offered]


def test_nothing_becomes_public_by_accident():
    assert set(surface()) - recorded("release-*.txt") == recorded("unreleased-*.txt")

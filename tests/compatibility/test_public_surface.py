"""The names that the manual shows stay, and all else may change. `buf breaking` guards the RPCs.

release.txt has those of the latest release. New ones go into an unreleased-TOPIC.txt until the next.
"""

import inspect
import re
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

ROOT = Path(__file__).parents[2]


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
        fields = getattr(kind, "__dataclass_fields__", ())
        for member in (member for member in {*dir(kind), *fields} if not member.startswith("_")):
            yield f"python {name}.{member}"
            if callable(value := getattr(kind, member, None)):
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


def shown(lines, pages):
    """Those whose names, from the class to the argument, all stand in the pages' code."""
    code = " ".join(re.findall(r"(?m)(?s:^```.*?^```)|^    .*|`[^`]+`", "\n".join(pages))).lower()
    words = set(re.findall(r"\w+", code)) | set(re.findall(r"\w+\(?", code.replace("-", "_")))
    words |= {re.sub("^_+|_(total|bucket|count|sum)$", "", word) for word in words}
    return {line for line in lines if words.issuperset(names_in(line))}


def names_in(line):
    """Arguments count only where the manual makes the call, which it does not for a result's class."""
    kind, _, rest = re.sub(" (in position|is optional).*", "", line).lower().partition(" ")
    if kind == "metric":
        return [rest]
    names = re.findall(r"\w+\(?", rest.replace("--", "").replace("-", "_"))[kind != "command" :]
    return names[:1] + [name.rstrip("(") for name in names[1:]]


def manual():
    return [path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))]


def test_nothing_recorded_is_removed_or_reordered():
    assert not recorded("*.txt") - set(surface()), "programs rely on these"


def test_a_new_argument_of_a_released_function_is_optional():
    released, offered = recorded("release.txt"), set(surface())
    added = [line for line in shown(offered - released, manual()) if line.split("(")[0] in released]
    assert not [line for line in added if line.endswith(")") and f"{line} is optional" not in offered]


def test_only_what_the_manual_shows_is_held():
    assert not recorded("*.txt") - shown(recorded("*.txt"), manual())

"""Writes docs/reference from the commands' help, docstrings, the .proto files, the metrics and the alerts.

With --check, it writes nothing, and fails if a page is out of date.
"""

import html
import json
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, get_args

import griffe
import typer.cli
import yaml
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from grpc_tools import protoc
from prometheus_client.metrics import MetricWrapperBase
from pydantic import BaseModel

from splathloc.cli.main import app
from splathloc.localization.settings import LocalizationSettings
from splathloc.mapping.settings import BuildSettings
from splathloc.service.cluster.settings import ClusterSettings
from splathloc.service.settings import ServeSettings
from splathloc.service.telemetry import logs
from splathloc.service.telemetry.metrics import Metrics

ROOT = Path(__file__).parents[1]
BOUNDS = {"ge": "at least", "gt": "over", "le": "at most", "lt": "under"}
VARIABLES = {
    "`SPLATHLOC_KEY`": "Sets that key of `[serve]`. `SPLATHLOC_WEIGHTS` also holds for the other commands.",
    "`SPLATHLOC_ISA`": "`avx512`, `avx2` or `portable`, in place of the best that the processor has.",
    "`OMP_NUM_THREADS`": "The cores that a command uses. The default is all, or a container's CPU quota.",
    "`GOMP_SPINCOUNT`, `OMP_WAIT_POLICY`": "If neither is set, importing splathloc before torch sets the "
    "first to 1000, because long spins make a query several times slower beside a busy process.",
}
SOURCES = griffe.GriffeLoader(search_paths=[ROOT / "server", ROOT / "client"], allow_inspection=False)


def table(header: list[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def commands() -> Iterator[str]:
    group = typer.main.get_command(app)
    page = typer.cli.get_docs_for_click(
        obj=group, ctx=typer.Context(group), name="splathloc", title="Commands"
    )
    page = html.unescape(page).replace("* `--help`: Show this message and exit.\n", "")
    yield re.sub(
        r"\*\*Commands\*\*:\n\n(\*.*\n)+\n|\*\*Options\*\*:\n\n\n", "", page
    ).strip()  # cut short, or empty


def settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "`--preset` chooses these values, and the TOML file that `--config` names overrides them in "
        "these tables. An unknown key is an error. Under a default stand the presets that change it."
    )
    presets = "default", "fast", "paper"
    yield from settings_table("build", {name: BuildSettings(preset=name) for name in presets})
    resolved = {name: LocalizationSettings().resolved(name) for name in presets}
    outdoor = LocalizationSettings(environment="outdoor").resolved("paper")
    yield from settings_table("localization", resolved | {"paper outdoors": outdoor})
    yield from settings_table("serve", {"default": ServeSettings()})
    yield "## Ray"
    yield "The `args` of the application in [a Ray Serve config file](../cluster.md)."
    fields = ClusterSettings.model_fields
    yield table(["Key", "Meaning"], ([f"`{key}`", setting(ClusterSettings, key)] for key in fields))
    yield "## Variables"
    yield table(["Variable", "Effect"], VARIABLES.items())


def setting(model: type[BaseModel], key: str) -> str:
    meaning = description(SOURCES.modules_collection[f"{model.__module__}.{model.__name__}.{key}"])
    return meaning or sys.exit(f"{model.__name__}.{key} needs a docstring.")


def settings_table(name: str, presets: dict[str, BaseModel]) -> Iterator[str]:
    model, rows = type(presets["default"]), []
    for key, field in model.model_fields.items():
        meaning = setting(model, key)
        allowed = [f"`{choice}`" for choice in get_args(field.annotation) if isinstance(choice, str)]
        limits = (
            (words, getattr(rule, bound, None)) for rule in field.metadata for bound, words in BOUNDS.items()
        )
        allowed += [f"{words} {as_toml(limit)}" for words, limit in limits if limit is not None]
        values = {preset: as_toml(getattr(each, key)) for preset, each in presets.items()}
        changes = [f"{preset}: {value}" for preset, value in values.items() if value != values["default"]]
        meaning += f" Takes {', '.join(allowed)}." * bool(allowed)
        rows.append([f"`{key}`", "<br>".join([values["default"], *changes * (key != "preset")]), meaning])
    yield f"## `[{name}]`"
    yield table(["Key", "Default", "Meaning"], rows)


def as_toml(value: object) -> str:
    if value is None or value == ():
        return "none"
    return json.dumps(value).removesuffix(".0") if isinstance(value, int | float) else f"`{value}`"


def monitoring() -> Iterator[str]:
    yield from ("# Metrics, alerts and logs", "## Metrics")
    yield "The usual `process_*` metrics are there too, and leave the workers out."
    rows = (
        [
            f"`{each._name}{'_total' * (each._type == 'counter')}`",
            each._type,
            ", ".join(f"`{label}`" for label in each._labelnames),
            each._documentation,
        ]
        for each in Metrics().registry._collector_to_names
        if isinstance(each, MetricWrapperBase)  # whose labels have no public name
    )
    yield table(["Metric", "Type", "Labels", "Meaning"], rows)
    yield from (
        "## Alerts",
        "From [alerts.yml](../../docker/prometheus/alerts.yml), which has the thresholds.",
    )
    (group,) = yaml.safe_load((ROOT / "docker/prometheus/alerts.yml").read_text())["groups"]
    rows = (
        [
            f"`{rule['alert']}`",
            rule.get("for", ""),
            re.sub(
                r"{{ \$(?:labels\.)?(\w+).*?}}", lambda name: name[1].upper(), rule["annotations"]["summary"]
            ),
        ]
        for rule in group["rules"]
    )
    yield table(["Alert", "After", "Says"], rows)
    yield from ("## Log events", str(logs.__doc__).split("\n\n", 1)[1].strip())


def rpcs() -> Iterator[str]:
    yield "# RPCs"
    with tempfile.NamedTemporaryFile() as out:
        files = sorted(map(str, ROOT.glob("proto/**/*.proto")))
        if protoc.main(["protoc", f"-I{ROOT}/proto", "--include_source_info", f"-o{out.name}", *files]):
            sys.exit(1)
        for file in FileDescriptorSet.FromString(out.read()).file:
            yield from proto_file(file)


def proto_file(file: FileDescriptorProto) -> Iterator[str]:
    comments = {tuple(each.path): each.leading_comments for each in file.source_code_info.location}

    def commented(items: Iterable[Any], *path: int) -> Iterator[tuple[Any, str, tuple[int, ...]]]:
        for index, item in enumerate(items):
            text = re.sub(r"(?m)^ ", "", comments.get((*path, index), ""))
            text = re.sub(r"(?m)^  ([A-Z_]+)  +", r"- `\1`: ", text).replace(":\n- ", ":\n\n- ")
            yield item, re.sub(r"\n +", " ", text).strip(), (*path, index, 2)  # 2 numbers its members

    def link(name: str, *, stream: bool = False) -> str:
        short = name.rpartition(".")[2]
        return "stream of " * stream + f"[{short}](#{short.lower()})"

    def kind(field: Field, nested: Iterable[Any] = ()) -> str:
        for entry in nested:
            if entry.options.map_entry and field.type_name.endswith(f".{entry.name}"):
                return "map of " + " to ".join(map(kind, entry.field))
        label = "repeated " * (field.label == Field.LABEL_REPEATED) + "optional " * field.proto3_optional
        return label + (link(field.type_name) if field.type_name else Field.Type.Name(field.type)[5:].lower())

    for service, text, path in commented(file.service, file.SERVICE_FIELD_NUMBER):
        yield from (
            f"## {file.package}.{service.name}",
            f"From [{file.name}](../../proto/{file.name}).",
            text,
        )
        calls = (
            [
                f"`{call.name}`",
                link(call.input_type, stream=call.client_streaming),
                link(call.output_type, stream=call.server_streaming),
                text,
            ]
            for call, text, _ in commented(service.method, *path)
        )
        yield table(["Call", "Takes", "Gives", "Meaning"], calls)
    for message, text, path in commented(file.message_type, file.MESSAGE_TYPE_FIELD_NUMBER):
        yield from (f"### {message.name}", text)
        fields = commented(message.field, *path)
        if rows := [[f"`{field.name}`", kind(field, message.nested_type), text] for field, text, _ in fields]:
            yield table(["Field", "Type", "Meaning"], rows)
    for enum, text, path in commented(file.enum_type, file.ENUM_TYPE_FIELD_NUMBER):
        values = ([f"`{value.name}`", text] for value, text, _ in commented(enum.value, *path))
        yield from (f"### {enum.name}", text, table(["Value", "Meaning"], values))


def python(package: str, title: str) -> Iterator[str]:
    """Shows what the compatibility records hold, since a public class has internal members too."""
    records = "".join(path.read_text() for path in ROOT.glob("tests/compatibility/*.txt"))
    public = {"splathloc_client.axes", *re.findall(r"(?m)^python ([\w.]+)", records)}

    def section(path: str, owner: Any, level: int) -> Iterator[str]:
        yield f"{'#' * level} `{path.partition('.')[2]}`" if level > 1 else f"# {title}"
        if owner.is_function or f"python {path}(" in records:
            yield signature(owner)
        yield description(owner)
        members = [each for name, each in owner.all_members.items() if f"{path}.{name}" in public]
        if attributes := [each for each in members if each.is_attribute and "repr=False" not in each.source]:
            rows = ([f"`{each.name}`", annotation(each), description(each)] for each in attributes)
            yield table(["Attribute", "Type or value", "Meaning"], rows)
        for each in sorted(members, key=lambda member: member.name):
            if not each.is_attribute:
                yield from section(f"{path}.{each.name}", each, level + 1)

    yield from section(package, SOURCES.modules_collection[package], 1)


def signature(member: Any) -> str:
    parts = []
    for each in member.parameters:
        if each.kind is griffe.ParameterKind.keyword_only and "*" not in parts:
            parts.append("*")
        if each.name not in ("self", "cls"):
            parts.append(
                f"{each.name}: {each.annotation}" + f" = {each.default}" * (each.default is not None)
            )
    inside = ", ".join(parts) if len(str(parts)) < 70 else "".join(f"\n    {part}," for part in parts) + "\n"
    returns = f" -> {member.returns}" if member.is_function else ""
    return f"```python\n{member.name}({inside}){returns}\n```"


def annotation(attribute: Any) -> str:
    return " or ".join(f"`{part}`" for part in str(attribute.annotation or attribute.value).split(" | "))


def description(member: Any) -> str:
    """Its docstring, or else an attribute's trailing comment."""
    if member.docstring:
        return member.docstring.value
    return " ".join(re.findall(r"  # (.*)", member.source)) if member.is_attribute else ""


def main() -> None:
    for package in ("splathloc", "splathloc_client"):
        SOURCES.load(package)
    pages = {
        "commands": commands(),
        "settings": settings(),
        "monitoring": monitoring(),
        "rpcs": rpcs(),
        "client": python("splathloc_client", "Python client"),
        "library": python("splathloc", "Python library"),
    }
    for name, parts in pages.items():
        path = ROOT / f"docs/reference/{name}.md"
        text = "\n\n".join(
            [*filter(None, parts), "<!-- Written by `make reference`. Edit its sources. -->\n"]
        )
        if "--check" not in sys.argv:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{path.relative_to(ROOT)} is out of date. Run `make reference`.")


if __name__ == "__main__":
    main()

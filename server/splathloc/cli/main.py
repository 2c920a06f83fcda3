"""The entry point, and the list of commands."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from splathloc.cli import (
    demo,
    doctor,
    drop,
    export,
    import_map,
    info,
    localize,
    reframe,
    remote_maps,
    rollback,
    serve,
    view,
    workflows,
)
from splathloc.errors import InputError

app = typer.Typer(
    help="Visual localization in Gaussian splatting maps.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode="markdown",
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"splathloc {version('splathloc')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the release.")
    ] = False,
) -> None:
    pass


app.command("demo")(demo.demo)
app.command("check")(workflows.check)
app.command("build")(workflows.build)
app.command("extend")(workflows.extend)
app.command("drop")(drop.drop)
app.command("reframe")(reframe.reframe)
app.command("rollback")(rollback.rollback)
app.command("serve")(serve.serve)
app.command("push")(remote_maps.push)
app.command("pull")(remote_maps.pull)
app.command("list")(remote_maps.list_scenes)
app.command("delete")(remote_maps.delete)
app.command("localize")(localize.localize)
app.command("eval")(workflows.evaluate)
app.command("info")(info.info)
app.command("view")(view.view)
app.command("export")(export.export)
app.command("import")(import_map.import_map)
app.command("doctor")(doctor.doctor)


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except ModuleNotFoundError:
        if sys.platform == "linux":
            raise
        sys.exit("error: this command needs Linux.")

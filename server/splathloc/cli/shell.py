"""Runs one of the library's functions as a command."""

import json
from importlib import import_module
from typing import Any

from splathloc.heap import collector_paused


def run(function: str, *arguments: Any, as_json: bool, **options: Any) -> None:
    with collector_paused():
        from splathloc import threads

        work = getattr(import_module("splathloc"), function)
    threads.configure()
    report = work(*arguments, **options)
    print(json.dumps(report.as_dict()) if as_json else report)

"""The HTML on the page. Every string is escaped here, so the name of a file or a scene stays text."""

import html
import re
from base64 import b64encode
from collections.abc import Iterable, Mapping
from typing import NewType

import numpy as np

from splathloc.evaluation.overlay import as_jpeg

Html = NewType("Html", str)
Colour = tuple[int, int, int]

_BLOCK = "margin: 0 0.8em 0.6em; font-size: 0.8em; line-height: 1.35; overflow-wrap: anywhere"
_COMMAND = re.compile(r"(?<!\S)`(\w+ [^`]+)`")  # as messages for the terminal quote one
_FIELD = re.compile(r"\b(image|camera)\.(encoded|raw|model|width|height|params)\b")  # of the API's request
_PLAIN_FIELDS = {"encoded": "the file", "raw": "the frame", "params": "the camera"}


def paragraph(text: str) -> Html:
    return Html(f'<p style="{_BLOCK}">{_sentences(text)}</p>')


def code(text: str) -> Html:
    return Html(f'<p style="{_BLOCK}"><code>{_escaped(text)}</code></p>')


def problem(text: str) -> Html:
    text = _FIELD.sub(lambda field: _PLAIN_FIELDS.get(field[2], f"the camera's {field[2]}"), text)
    return Html(f'<p role="alert" style="{_BLOCK}; color: #ff8787">Error: {_sentences(text)}</p>')


def table(rows: Mapping[str, str]) -> Html:
    label = 'style="text-align: left; vertical-align: top; padding-right: 0.8em; white-space: nowrap"'
    cells = (
        f"<tr><th {label}>{_escaped(key)}</th><td>{_escaped(text)}</td></tr>" for key, text in rows.items()
    )
    return Html(f'<table style="{_BLOCK}">{"".join(cells)}</table>')


def legend(entries: Iterable[tuple[Colour, str]]) -> Html:
    lines = (f'<span style="color: rgb{colour}">&#9632;</span> {_escaped(text)}' for colour, text in entries)
    return Html(f'<p style="{_BLOCK}">{"<br>".join(lines)}</p>')


def picture(pixels: np.ndarray, description: str) -> Html:
    source = f"data:image/jpeg;base64,{b64encode(as_jpeg(pixels)).decode()}"
    return Html(f'<p style="{_BLOCK}"><img width="100%" alt="{_escaped(description)}" src="{source}"></p>')


def _sentences(text: str) -> str:
    return _COMMAND.sub(r"<code>\1</code>", _escaped(text))


def _escaped(text: str) -> str:
    return html.escape(text.encode(errors="replace").decode())  # a path may hold bytes that are not UTF-8

"""The HTML on the page. Every string is escaped here, so the name of a file or a scene stays text."""

import html
from base64 import b64encode
from collections.abc import Iterable, Mapping
from typing import NewType

import numpy as np

from splathloc.evaluation.overlay import as_jpeg

Html = NewType("Html", str)
Colour = tuple[int, int, int]

_BLOCK = "margin: 0 0.8em 0.6em; font-size: 0.8em; line-height: 1.35; overflow-wrap: anywhere"


def joined(*parts: Html) -> Html:
    return Html("".join(parts))


def paragraph(text: str) -> Html:
    return Html(f'<p style="{_BLOCK}">{_escaped(text)}</p>')


def code(text: str) -> Html:
    return Html(f'<p style="{_BLOCK}"><code>{_escaped(text)}</code></p>')


def problem(text: str) -> Html:
    return Html(f'<p role="alert" style="{_BLOCK}; color: #ff8787">Error: {_escaped(text)}</p>')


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


def _escaped(text: str) -> str:
    return html.escape(text.encode(errors="replace").decode())  # a path may hold bytes that are not UTF-8

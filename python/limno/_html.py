"""HTML for notebooks. Every text passes through `_escaped`."""

import html
import json
import re
from collections.abc import Iterable, Sequence

LONGEST_CELL = 200
# Control characters, and the marks that turn the direction of writing.
INVISIBLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _escaped(text: str) -> str:
    return html.escape(INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], text))


def _cell(value: object) -> str:
    if value is None:
        return '<td style="opacity: 0.5"><i>null</i></td>'
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if len(text) > LONGEST_CELL:
        text = text[:LONGEST_CELL] + "…"
    return f'<td style="white-space: pre-wrap">{_escaped(text)}</td>'


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    names = "".join(f"<th>{_escaped(name)}</th>" for name in header)
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
    return f"<table><thead><tr>{names}</tr></thead><tbody>{body}</tbody></table>"


def paragraph(text: str) -> str:
    return f'<p style="white-space: pre-wrap">{_escaped(text)}</p>' if text else ""


def preformatted(text: str) -> str:
    return f"<pre>{_escaped(text)}</pre>"


def block(*parts: str) -> str:
    """The classes keep a notebook from reading the text between two dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

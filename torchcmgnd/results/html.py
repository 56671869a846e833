"""Results as notebooks show them."""

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

from .text import cells, shortened

# A display is a glance, and is stored in the notebook: it stays small whatever the batch's size.
MAX_ROWS, _MAX_COLUMNS, _MAX_CELL, _MAX_SENTENCE = 20, 24, 60, 400
# These classes keep a notebook from reading the dollar signs in a name as a formula.
_OPENING = '<div class="torchcmgnd tex2jax_ignore mathjax_ignore" style="overflow-x: auto">'


def _row(tag: str, texts: Iterable[str]) -> str:
    inner = "".join(f"<{tag}>{escape(shortened(text, _MAX_CELL))}</{tag}>" for text in texts)
    return f"<tr>{inner}</tr>"


def _sentence(text: str) -> str:
    return escape(shortened(text, _MAX_SENTENCE))


def _table(frame: pd.DataFrame, formats: Mapping[str, str]) -> str:
    shown = frame.iloc[:MAX_ROWS, :_MAX_COLUMNS]
    columns = [cells(values, formats.get(name, ".4g")) for name, values in shown.items()]
    body = "".join(_row("td", row) for row in zip(*columns, strict=True))
    head = _row("th", map(str, shown.columns))
    cuts = [
        f"{kept} of {whole} {what}"
        for kept, whole, what in zip(shown.shape, frame.shape, ("rows", "columns"), strict=True)
        if kept < whole
    ]
    note = f"<p>The first {' and '.join(cuts)} are shown.</p>" if cuts else ""
    return f'<table class="dataframe"><thead>{head}</thead><tbody>{body}</tbody></table>{note}'


def display(
    title: str, *parts: pd.DataFrame | str, formats: Mapping[str, str] | None = None
) -> str:
    """Write a heading, then tables (without their index) and sentences, for ``_repr_html_``.

    Every text is escaped, and large tables are cut. ``formats`` gives particular columns of floats
    another format than four significant digits.

    Examples
    --------
    >>> "<strong>A &amp; B</strong>" in display("A & B", pd.DataFrame({"bic": [1.5]}), "A note.")
    True
    """
    body = [
        f"<p>{_sentence(part)}</p>" if isinstance(part, str) else _table(part, formats or {})
        for part in parts
    ]
    return "".join([_OPENING, f"<p><strong>{_sentence(title)}</strong></p>", *body, "</div>"])

"""Run the Python examples of a Markdown page.

A page's ``python`` blocks run in order, in a folder that holds ``prices.csv``. A block that is
followed by one marked ``text output`` has what it prints stored there.
"""

import contextlib
import io
import os
import re
from pathlib import Path
from typing import Any
from unittest import mock

from torchcmgnd.example import simulated_prices

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
OUTPUT = "```text output\n"

_BODY = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf"^(?P<block>```python\n(?P<code>{_BODY})```\n)(?P<output>\n{OUTPUT}{_BODY}```\n)?",
    re.MULTILINE,
)


def run(page: str, folder: Path) -> str:
    """Run a page's examples in a folder, and return the page with their outputs written afresh."""
    scope: dict[str, Any] = {}

    def rerun(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], scope)
        if example["output"] is None:
            return example["block"]
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{example['block']}\n{OUTPUT}{lines}```\n"

    prices = simulated_prices(2, 1200).set_axis(["ABI.BR", "ADS.DE"], axis=1)
    prices.to_csv(folder / "prices.csv")
    previous = Path.cwd()
    os.chdir(folder)
    try:
        with mock.patch.dict(os.environ, COLUMNS="80"):
            return _EXAMPLE.sub(rerun, page)
    finally:
        os.chdir(previous)

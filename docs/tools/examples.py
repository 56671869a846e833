"""Run the examples of a Markdown page.

A page's ``python`` blocks run in order, in an empty folder. So do its ``sh`` blocks that hold only
``torchcmgnd`` and ``python -c`` commands. What a block prints, and any warning of the library that
Python code gets, is stored below it in a block marked ``text output``.
"""

import contextlib
import io
import os
import re
import shlex
import textwrap
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

from torchcmgnd import DataWarning, FitWarning, cli

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
OUTPUT = "```text output\n"

_COLUMNS = 80
_BODY = r"(?:(?!```).*\n)*"
_COMMANDS = r"(?:(?:torchcmgnd|python -c) .*\n)+"
EXAMPLE = re.compile(
    rf"^(?P<block>```(?:python\n(?P<code>{_BODY})|sh\n(?P<commands>{_COMMANDS}))```\n)"
    rf"(?:\n{OUTPUT}{_BODY}```\n)?",
    re.MULTILINE,
)


def _run_python(code: str, scope: dict[str, Any]) -> None:
    def show(message: Warning, category: type[Warning], *_: Any) -> None:
        if issubclass(category, DataWarning | FitWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", _COLUMNS))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show
        exec(code, scope)


def _run_command(line: str) -> None:
    program, *arguments = shlex.split(line)
    if program == "python":
        _run_python(arguments[1], {})
    elif status := cli.main(arguments):
        raise RuntimeError(f"{line} ended with the status {status}")


def run(page: str, folder: Path) -> str:
    """Run a page's examples in a folder, and return the page with their outputs written afresh."""
    scope: dict[str, Any] = {}

    def rerun(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            _run_python(example["code"] or "", scope)
            for line in (example["commands"] or "").splitlines():
                _run_command(line)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{example['block']}\n{OUTPUT}{lines}```\n" if lines else example["block"]

    previous = Path.cwd()
    os.chdir(folder)
    try:
        with mock.patch.dict(os.environ, COLUMNS=str(_COLUMNS)):
            return EXAMPLE.sub(rerun, page)
    finally:
        os.chdir(previous)

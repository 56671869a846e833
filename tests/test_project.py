"""The layers, the manual and the notebooks."""

import ast
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

from torchcmgnd.example import simulated_prices

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"status"},
    {"distributions"},
    {"model", "example"},
    {"solver"},
    {"data"},
    {"fitting"},
    {"inference", "risk", "dynamics"},
    {"plots"},
    {"cli", "sklearn"},
    {"studies", "__init__", "__main__"},
]
STRANGERS = {
    "data": {"model", "solver"},
    "solver": {"pandas"},
    "model": {"pandas"},
    "cli": {"solver"},
    "studies": {"solver"},
}


def test_imports_point_down_the_layers():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "torchcmgnd").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchcmgnd").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = set()
            if isinstance(node, ast.Import):
                names = {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = {node.module.split(".")[0]} if node.module else {a.name for a in node.names}
            assert not names & STRANGERS.get(parts[0], set()), path
            assert all(height[name] < height[parts[0]] for name in names & set(height)), path


@pytest.mark.parametrize(
    "page",
    [
        p
        for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
        if "```python" in p.read_text(encoding="utf-8")
    ],
    ids=lambda p: p.name,
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated_prices(2, 1200).set_axis(["ABI.BR", "ADS.DE"], axis=1).to_csv("prices.csv")
    blocks = re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )
    scope = {}
    exec("\n".join(blocks), scope)
    assert "tc" in scope


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path):
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)

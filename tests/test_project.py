"""Imports point down the layers."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"status", "checks", "torch_modes", "fusion"},
    {"distributions"},
    {"model", "example"},
    {"solver"},
    {"data"},
    {"running", "storage"},
    {"results"},
    {"uncertainty", "nn"},
    {"static"},
    {"dynamics", "multivariate"},
    {"inference", "risk"},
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


def imported_modules(source, module):
    """Yield the dotted name of everything that ``module`` imports, relatively or not."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = module[: -node.level] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from ((*base, alias.name) for alias in node.names)


def wrong_imports(source, module):
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    own = module[1]
    for package, *rest in imported_modules(source, module):
        name = (rest or ["__init__"])[0] if package == "torchcmgnd" else package
        upward = package == "torchcmgnd" and height.get(name, height["__init__"]) >= height[own]
        if name not in (own, "__version__") and (upward or name in STRANGERS.get(own, ())):
            yield name


MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in (ROOT / "torchcmgnd").rglob("*.py")
}


def test_the_dynamics_import_one_another_in_no_circle():
    own = {module[2]: module for module in MODULES if module[1] == "dynamics"}
    imports = {
        name: {i[2] for i in imported_modules(MODULES[module], module) if i[:2] == module[:2]}
        for name, module in own.items()
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(own)


def test_imports_point_down_the_layers():
    wrong = {module: list(wrong_imports(source, module)) for module, source in MODULES.items()}
    del wrong["torchcmgnd", "__init__"]
    assert {module: names for module, names in wrong.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from ..static import api",
        "from .. import results",
        "import torchcmgnd.static.api",
        "from torchcmgnd.results.record import Record",
        "from torchcmgnd import fit",
        "import torchcmgnd",
        "from pandas import Series",
    ],
)
def test_the_layers_are_checked_however_an_import_is_written(line):
    assert list(wrong_imports(line, ("torchcmgnd", "solver", "newton")))

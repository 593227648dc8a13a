"""Imports point down the layers of docs/architecture.md."""

import ast
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_pacbayes"
# From the bottom. Each part may import those before it.
LOWER = [
    "_support",
    "_inputs",
    "dictionaries",
    "_design",
    "_model",
    "samplers",
    "_posterior",
    "_fitting",
    "_modules",
    "functional",
    "theory",
    "datasets",
    "_aliases",
    "__init__",
]
EDGES = [
    "sklearn",
    "_training",
    "lightning",
    "_data",
    "_runs",
    "_report",
    "train",
    "predict",
    "collect",
]
ORDER = LOWER + EDGES
LIGHT = {"torch", "numpy", "tqdm", "psutil", "numba", "llvmlite", *sys.stdlib_module_names}


def violations(relative_path, source):
    part = relative_path.parts[0].removesuffix(".py")
    package = ".".join([PACKAGE.name, *relative_path.parts[:-1]])
    for node in ast.walk(ast.parse(source)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for name in names:
            top, *rest = name.split(".")
            if top == PACKAGE.name:
                if ORDER.index(rest[0]) > ORDER.index(part):
                    yield name
            elif part in LOWER and top not in LIGHT:
                yield name


def test_every_import_points_down():
    found = {
        str(path): list(violations(path.relative_to(PACKAGE), path.read_text("utf-8")))
        for path in PACKAGE.rglob("*.py")
    }
    assert len(found) > 50
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source", ["from ..samplers import Exact", "from .. import train", "import pandas"]
)
def test_the_check_sees_an_import_that_points_up(source):
    assert list(violations(Path("_model/risk.py"), source))

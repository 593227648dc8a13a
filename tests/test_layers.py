"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
PACKAGE = TESTS.parent / "torch_pacbayes"
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
# Each part may import those before it.
LOWER = ["_support", "_storage", "_inputs", "dictionaries", "_design", "_model", "samplers"]
LOWER += ["_posterior", "_fitting", "_modules", "functional", "theory", "datasets"]
EDGES = ["_report", "plots", "__init__", "sklearn", "_training", "lightning", "_data", "_cli"]
EDGES += ["train", "predict", "collect", "__main__"]
ORDER = LOWER + EDGES
LIGHT = {"torch", "numpy", "tqdm", "psutil", "numba", "llvmlite", *sys.stdlib_module_names}
# These load pandas, but only once they are given a table. test_frames.py checks that.
FOR_FRAMES = {
    Path(f"_inputs/{name}.py") for name in ("arrays", "cells", "dates", "frame_encoder", "levels")
}


def imports_in(source, package):
    """The dotted names that `source` imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@cache
def imported(source, package):
    return list(imports_in(source, package))


def package_of(path):
    return ".".join([PACKAGE.name, *path.parts[:-1]])


def violations(path, source):
    part = path.parts[0].removesuffix(".py")
    for name in imported(source, package_of(path)):
        top, *rest = name.replace("__version__", "__init__").split(".")
        if top == PACKAGE.name:
            if ORDER.index(rest[0]) > ORDER.index(part):
                yield name
        elif part in LOWER and top not in LIGHT and not (top == "pandas" and path in FOR_FRAMES):
            yield name


@pytest.mark.slow
def test_every_import_points_down():
    assert len(SOURCES) > 50
    found = {str(path): list(violations(path, source)) for path, source in SOURCES.items()}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source", ["from ..samplers import Exact", "from .. import train", "import pandas"]
)
def test_the_check_sees_an_import_that_points_up(source):
    assert list(violations(Path("_model/risk.py"), source))


def import_order(sources, depth):
    """Sorts the files, or the folders that hold them at `depth`. A circle raises an error."""
    files = {f"{package_of(p)}.{p.stem}".removesuffix(".__init__"): p for p in sources}
    graph = {}
    for module, path in files.items():
        owner = tuple(module.split(".")[:depth])
        for name in imported(sources[path], package_of(path)):
            other = name if name in files else name.rpartition(".")[0]
            if other in files and (node := tuple(other.split(".")[:depth])) != owner:
                graph.setdefault(owner, set()).add(node)
    return list(graphlib.TopologicalSorter(graph).static_order())


@pytest.mark.parametrize("depth", [3, None])
def test_no_import_goes_in_a_circle(depth):
    assert len(import_order(SOURCES, depth)) > 50
    back = "if TYPE_CHECKING:\n    from ._run import ChainRun"
    with pytest.raises(graphlib.CycleError):
        import_order(SOURCES | {Path("samplers/_state.py"): back}, depth)


def test_the_architecture_lists_the_layers_in_this_order():
    page = (TESTS.parent / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \|.*\|(.*)\|$", page.partition("## Words")[0], re.MULTILINE)
    parts = [re.findall(r"`(.*?)`", names) for names, _ in rows]
    assert [name.removesuffix("/").removesuffix(".py") for row in parts for name in row] == ORDER
    for row, (_, first_file) in zip(parts, rows, strict=True):
        assert (PACKAGE / row[0] / first_file.strip(" `")).exists()


def test_no_two_files_share_a_name():
    names = [path.stem.strip("_") for path in SOURCES if path.stem != "__init__"]
    assert sorted(names) == sorted(set(names))


def test_nothing_asks_what_kind_a_target_is():
    asks = re.compile(r"isinstance\([^)]*(Target|Risk)\b|type\(target\)")
    assert asks.search("isinstance(target, ExponentialWeightsTarget)")
    assert [str(path) for path, source in SOURCES.items() if asks.search(source)] == []


def test_only_a_sampler_that_picks_its_algorithm_matches_on_a_target():
    found = {path.as_posix() for path, source in SOURCES.items() if "match target" in source}
    assert found == {f"samplers/_{name}.py" for name in ("exact", "langevin", "subsets")}


def private_imports(source):
    names = imported(source, "tests.folder")
    return [name for name in names if re.match(rf"{PACKAGE.name}\b.*\._(?!_)", name)]


def test_one_test_file_imports_private_names():
    files = [*TESTS.glob("*.py"), *TESTS.glob("second_device/*.py")]
    users = [path.name for path in files if private_imports(path.read_text("utf-8"))]
    assert users == ["internals.py"]

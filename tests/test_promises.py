"""The public interface: its names, signatures and config keys.

`promised/interface.txt` lists today's, so that nothing becomes public or changes by accident. To
write it anew, run this file with `python -m`.
"""

import dataclasses
import importlib.metadata
import inspect
import re
import tomllib
from pathlib import Path

import pytest
from omegaconf import OmegaConf
from pdoc import doc, render

from torch_pacbayes import CredibleSet, Diagnostics, __version__

ROOT = Path(__file__).parents[1]
PROMISED = ROOT / "tests" / "promised"
NOT_MADE_BY_USERS = "Posterior", "Warning", "CredibleSet", "Diagnostics"


def public_modules():
    names = sorted(path.stem for path in (ROOT / "torch_pacbayes").glob("[a-z]*"))
    return ["torch_pacbayes", *(f"torch_pacbayes.{name}" for name in names if name != "py")]


def signature(function):
    whole = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in whole.parameters.values()]
    return whole.replace(parameters=parameters, return_annotation=whole.empty)


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_pacbayes")]
    names = {name for base in ours for name in vars(base)}
    names |= set(getattr(kind, "__dataclass_fields__", ()))
    # Hooks belong to torch, Lightning and scikit-learn, and so does what they generate.
    inherited = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    for name in sorted(names - (inherited - {"forward"})):
        if not name.startswith(("_", "set_")):
            member = getattr(kind, name, None)
            yield f"{name}{signature(member)}" if callable(member) else name


def config_keys(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict) and key != "hydra":
            yield from config_keys(value, f"{prefix}{key}.")
        elif key not in ("defaults", "hydra", "_target_"):
            yield prefix + key


def interface():
    for module in map(importlib.import_module, public_modules()):
        yield module.__name__
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            is_made_by_users = callable(value) and not name.endswith(NOT_MADE_BY_USERS)
            yield f"{label}{signature(value)}" if is_made_by_users else label
            if inspect.isclass(value):
                yield from (f"{label}.{member}" for member in members(value))
    certificate = inspect.signature(
        importlib.import_module("torch_pacbayes.theory").risk_certificate
    )
    for result in (Diagnostics, CredibleSet, certificate.return_annotation):
        yield f"{result.__name__}: {', '.join(field.name for field in dataclasses.fields(result))}"
    for path in sorted((ROOT / "conf").rglob("*.yaml")):
        keys = config_keys(OmegaConf.to_container(OmegaConf.load(path)))
        yield f"{path.relative_to(ROOT).as_posix()}: {', '.join(keys)}".strip()


def test_the_interface_is_the_promised_one():
    assert list(interface()) == (PROMISED / "interface.txt").read_text("utf-8").splitlines()


def test_the_version_is_the_same_everywhere(run):
    assert importlib.metadata.version("torch_pacbayes") == __version__
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert (
        re.findall("^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[0] == __version__
    )
    assert run("__main__", "--version") == f"torch_pacbayes {__version__}\n"


@pytest.mark.slow
def test_the_reference_shows_the_interface_and_nothing_else():
    render.configure(docformat="google", template_directory=ROOT / "docs/reference", search=False)
    shown = set()
    for module in public_modules():
        page = render.html_module(doc.Module.from_name(module), {})
        shown |= {
            f"{module}.{name}" for name in re.findall(r'<(?:section|div) id="([\w.]+)"', page)
        }
    promised = {
        line.partition("(")[0] for line in interface() if line.startswith("torch_pacbayes.")
    }
    arguments = {name for name in promised if re.match(r"torch_pacbayes.samplers.\w+\.", name)}
    assert {name for name in shown if "__init__" not in name} == promised - arguments - {
        *public_modules()
    }


def test_the_lowest_versions_tested_are_those_admitted():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    ranges = " ".join(sum(project["optional-dependencies"].values(), project["dependencies"]))
    admitted = {f"{name}=={least}" for name, least in re.findall(r"([\w-]+)>=([\d.]+)", ranges)}
    tested = (ROOT / "tests" / "lowest.txt").read_text("utf-8").splitlines()[1:]
    assert admitted == {line for line in tested if not line.startswith("lightning==")}


if __name__ == "__main__":
    (PROMISED / "interface.txt").write_text("\n".join(interface()) + "\n", "utf-8")

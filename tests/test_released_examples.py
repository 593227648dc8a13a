"""A program that follows the last release's user docs keeps working: its examples still run."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

from .test_docs import executed, run_commands

pytestmark = [
    pytest.mark.slow,
    # Some examples show a warning on purpose, and Lightning advises on a trainer with its defaults.
    pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning"),
    pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*(tensorboardX|logging interval)"),
]

RELEASED = Path(__file__).parent / "promised" / "format_2" / "examples"
PAGES = re.split(r"^## (?=\w+\.md$)", (RELEASED / "pages.md").read_text("utf-8"), flags=re.M)[1:]


def examples(language):
    found = {page.split()[0]: re.findall(rf"```{language}\n(.*?)```", page, re.S) for page in PAGES}
    assert any(found.values())
    return [pytest.param("".join(blocks), id=name) for name, blocks in found.items() if blocks]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("code", examples("python"))
def test_the_python_examples_run(code):
    executed(code)


@pytest.mark.parametrize("code", examples("sh"))
def test_the_commands_run(code, run, table, request):
    run_commands(code, run, table, request)


@pytest.mark.parametrize("script", sorted(RELEASED.glob("*.py")), ids=lambda path: path.name)
def test_the_scripts_run(script, monkeypatch, capsys):
    # Hydra's log handlers would outlive this test, and write to its closed stream.
    unlogged = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
    quiet = unlogged if script.with_suffix(".yaml").exists() else []
    monkeypatch.setattr(sys, "argv", [script.name, *quiet])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out

"""The examples of each page run, in order, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    pattern = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    found = {page.name: "".join(pattern.findall(page.read_text("utf-8"))) for page in PAGES}
    return [pytest.param(code, id=name) for name, code in found.items() if code]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", examples("python"))
def test_the_python_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(code, names)
    if "# features 0 and 1" in code:
        assert (names["model"].posterior.inclusion > 0.5).nonzero().tolist() == [[0], [1]]


@pytest.mark.parametrize("code", examples("sh"))
def test_the_commands_run(code, run, table):
    table.to_csv("train.csv", index=False)
    table.drop(columns="y").to_csv("new.csv", index=False)
    for line in code.splitlines():
        if not line.startswith("make "):
            command, *overrides = shlex.split(line.removeprefix("python -m torch_pacbayes."))
            assert re.search("The results are in|Wrote", run(command, *overrides))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

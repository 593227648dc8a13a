"""The examples of each page run, in order, and every link leads somewhere."""

import inspect
import re
import shlex
import textwrap
from pathlib import Path

import pytest
from matplotlib import pyplot

from torch_pacbayes import GibbsAggregator, load, save

from .internals import DICTIONARY_KINDS, SAMPLERS, fit
from .problems import linear_data

ROOT = Path(__file__).parents[1]
README, DOCS = ROOT / "README.md", ROOT / "docs"
ARCHITECTURE, EXTENDING, TUTORIAL = (
    DOCS / f"{name}.md" for name in ("architecture", "extending", "tutorial")
)
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")])
NUMBER = r"(?<![\w])-?\d+\.?\d*"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def examples(language, but=()):
    found = {page.name: "".join(blocks(page, language)) for page in PAGES if page not in but}
    return [pytest.param(code, id=name) for name, code in found.items() if code]


def executed(code):
    names = {"__name__": __name__}
    exec(code, names)
    return names


# noise.md shows a warning, and Lightning advises on a trainer that has its defaults.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:One row lies", "ignore:.*(tensorboardX|logging interval)")
@pytest.mark.parametrize(
    "code", examples("python", but=(README, ARCHITECTURE, EXTENDING, TUTORIAL))
)
def test_the_python_examples_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    executed(code)


def test_the_readme_finds_its_two_effects():
    names = executed("".join(blocks(README, "python")))
    assert (names["model"].posterior.inclusion > 0.5).nonzero().tolist() == [[0], [1]]
    assert ((names["lower"] < names["y"]) & (names["y"] < names["upper"])).float().mean() > 0.8


@pytest.mark.slow
def test_the_tutorial_prints_draws_and_warns_as_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning) as caught:
        names = executed("".join(blocks(TUTORIAL, "python")))
    pyplot.close("all")
    told = " ".join(str(each.message) for each in caught)
    assert all(words in told for words in ("See row 17", "have not mixed"))
    assert {path.name for path in tmp_path.glob("*.png")} == set(
        re.findall(r"figures/(\w+\.png)", TUTORIAL.read_text("utf-8"))
    )

    def scores(text):
        lines = re.findall(r"^(?:RMSE|widths|bmi|triglycerides|bp|\d).*", text, re.MULTILINE)
        return [float(number) for number in re.findall(NUMBER, " ".join(lines))]

    printed, shown = capsys.readouterr().out, "".join(blocks(TUTORIAL, "text"))
    assert len(scores(shown)) > 20
    assert scores(printed) == pytest.approx(scores(shown), rel=0.15)  # another CPU's draws differ
    assert names["spoiled_error"] > 1.1 * names["mended_error"]
    assert names["curved_error"] == pytest.approx(names["linear_error"], rel=0.03)


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"^\| \[.*?\]\((.*?\.md)\)", README.read_text("utf-8"), re.MULTILINE))
    assert {ROOT / name for name in linked} == set(PAGES) - {README}


def recipe(name):
    (code,) = (each for each in blocks(EXTENDING, "python") if f"class {name}(" in each)
    return executed(code)[name]


def test_the_architecture_shows_the_fit_as_it_is():
    shown = blocks(ARCHITECTURE, "python")[0]
    assert len(shown.splitlines()) == 9
    assert textwrap.indent(shown, 4 * " ") in inspect.getsource(fit)


def test_the_recipe_for_a_sampler_works(tmp_path, monkeypatch):
    plain = recipe("Plain")
    monkeypatch.setitem(SAMPLERS, "plain", plain)
    x, y = linear_data(40, [1.0, 0.0, -0.4, 0.0], correlation=0.5)
    exact = GibbsAggregator(sampler="exact").fit(x, y).posterior
    save(GibbsAggregator(sampler="plain").fit(x, y), tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    assert model.sampler == plain()
    ours, errors = model.posterior, model.posterior.diagnostics
    assert (ours.inclusion - exact.inclusion).abs().max() < 4 * errors.inclusion_error
    assert ((ours.mean - exact.mean).abs() < 4 * errors.fit_error * exact.std).all()


def test_the_recipe_for_a_dictionary_works(tmp_path, monkeypatch):
    steps = recipe("Steps")
    monkeypatch.setitem(DICTIONARY_KINDS, "steps", steps)
    x, noise = linear_data(200, [0.0, 0.0], noise=0.1)
    y = noise + (x[:, 1] > (x[:, 1].min() + x[:, 1].max()) / 2)
    save(GibbsAggregator(steps(3)).fit(x, y, feature_names=["a", "b"]), tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    assert [each.names for each in model.posterior.credible_sets()] == [["step2(b)"]]
    assert (model(x) - y).std() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("sh"))
@pytest.mark.filterwarnings("ignore:The noise grows")  # as it does in the diabetes table
def test_the_commands_run(code, run, table, request):
    run_commands(code, run, table, request)


def run_commands(code, run, table, request):
    if " -m " in code:  # each job of a sweep would draw the same kind of page
        request.getfixturevalue("no_report")
    table.to_csv("train.csv", index=False)
    table.drop(columns="y").to_csv("new.csv", index=False)
    for line in code.splitlines():
        if not line.startswith("make "):
            command, *overrides = shlex.split(line.removeprefix("torch-pacbayes "))
            assert re.search("The results are in|Wrote", run(command, *overrides))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]

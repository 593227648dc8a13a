"""The plots and the report: what they draw is read back, and set beside the model's own numbers."""

import base64
import io
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from torch import nn

from torch_pacbayes import GibbsAggregator, GibbsLinear, plots, write_report
from torch_pacbayes.dictionaries import Hinges, Polynomial, Spline
from torch_pacbayes.samplers import ProjectedLangevin

from .problems import linear_data

BRIEF = ProjectedLangevin(num_chains=4, num_steps=20, num_warmup=10, tolerance=100.0)
X, NOISE = linear_data(150, [0.0] * 3, noise=0.3)
NAME, LEVEL = "$a^$ <b>\x0b", "$x_$&"  # a broken formula, a tag, and a sign that XML forbids
FRAME = pd.DataFrame({"small": X[:, 0], NAME: X[:, 1] / 1000, "idle": X[:, 2]})
FRAME["town"] = ["x", LEVEL, "z"] * 50
Y = pd.Series(X[:, 0] + 3 * X[:, 1] + NOISE) + 4 * (FRAME["town"] == LEVEL)
SHOWN = NAME.replace("\x0b", " ")


@pytest.fixture(scope="module")
def model():
    return GibbsAggregator().fit(FRAME, Y)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def labels(ax):
    ax.figure.draw_without_rendering()  # a name that was taken for a formula would raise
    return [each.get_text() for each in ax.get_yticklabels()]


def band(ax):
    """The x, the line, and the band's lower and upper edges."""
    x, line = ax.lines[0].get_data()
    edge = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return np.asarray(x), np.asarray(line), edge.min().to_numpy(), edge.max().to_numpy()


def test_inclusion(model, ax):
    assert plots.inclusion(model, ax=ax) is ax
    assert labels(ax) == [SHOWN, "town", "small", "idle"]
    expected = model.posterior.group_summary()["inclusion"][[1, 3, 0, 2]]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], expected)


def test_coefficients(model, ax):
    plots.coefficients(model, level=0.5, top=2, ax=ax)
    assert labels(ax) == [SHOWN, f"town={LEVEL}"]
    spread, bounds = FRAME[NAME].std(ddof=0), torch.stack(model.posterior.interval(0.5))
    assert ax.lines[0].get_xdata()[0] == pytest.approx(model.posterior.mean[1] * spread)
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], bounds[:, 1] * spread)


def test_the_effect_of_a_number_is_its_coefficient_about_its_mean(model, ax):
    x, line, lower, upper = band(plots.effects(model, ax=ax))
    assert labels(ax) and ax.get_xlabel() == SHOWN
    assert (x[0], x[-1]) == (FRAME[NAME].min(), FRAME[NAME].max())
    offsets, (least, most) = x - FRAME[NAME].mean(), model.posterior.interval()
    np.testing.assert_allclose(line, offsets * float(model.posterior.mean[1]), atol=1e-9)
    np.testing.assert_allclose(
        [lower[-1], upper[-1]], offsets[-1] * np.array([least[1], most[1]]), rtol=1e-3
    )


def test_the_effects_of_categories(model, ax):
    plots.effects(model, "town", ax=ax)
    means = [
        float(model(FRAME.assign(town=each)).mean() - model(FRAME).mean()) for each in labels(ax)
    ]
    assert labels(ax)[0] == LEVEL
    np.testing.assert_allclose(ax.lines[0].get_xdata(), means)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"always_include": [0]}, {"likelihood": "robust"}], ids=str
)
def test_a_curve_and_its_band_match_the_draws(settings, ax):
    y, sampler = X[:, 0] ** 2 + X[:, 1] + NOISE, ProjectedLangevin(num_steps=200)
    dictionary = Polynomial(2, interactions=False)
    fitted = GibbsAggregator(dictionary, sampler=sampler, **settings).fit(X, y)
    x, line, lower, upper = band(plots.effects(fitted, 0, level=0.8, ax=ax))
    basis = np.stack([x, x**2]) - dictionary(X)[:, [0, 3]].mean(0)[:, None].numpy()
    np.testing.assert_allclose(line, fitted.posterior.mean[[0, 3]].numpy() @ basis, atol=1e-9)
    curves = fitted.posterior.draws([0, 3])["coef"].flatten(0, 1).numpy() @ basis
    # A decile of 1600 draws has a standard error of 0.043 of their spread.
    errors = (np.quantile(curves, [0.1, 0.9], axis=0) - [lower, upper]) / curves.std(0)
    assert np.abs(errors).max() < 0.18


def test_a_curve_takes_in_what_pairs_carry(ax):
    x = X + 2
    fitted = GibbsAggregator(Polynomial(), sampler=BRIEF).fit(x, 3 * x[:, 0] * x[:, 2] + NOISE)
    values, line, *_ = band(plots.effects(fitted, "x2", ax=ax))
    assert np.polyfit(values, line, 1)[0] == pytest.approx(3 * float(x[:, 0].mean()), rel=0.03)


def test_a_module_of_your_own_has_curves_and_a_leading_input(ax):
    fitted = GibbsAggregator(nn.Tanh(), sampler=BRIEF).fit(X.float(), 3 * X[:, 2].tanh() + NOISE)
    values, line, *_ = band(plots.effects(fitted, ax=ax))
    assert ax.get_xlabel() == "x2"
    np.testing.assert_allclose(
        line, 3 * (np.tanh(values) - float(X[:, 2].tanh().mean())), atol=0.15
    )


def test_a_curve_keeps_to_the_values_that_an_input_takes():
    x = torch.stack([X[:, 0] > 0, (10 * X[:, 1]).round(), (3 * X[:, 2]).exp()], dim=1)
    fitted = GibbsAggregator(Spline(3), sampler=BRIEF).fit(x, x[:, 0] + NOISE)
    flag, count, skewed = (band(plots.effects(fitted, j, ax=Figure().gca()))[0] for j in range(3))
    assert flag.tolist() == [0, 1]
    assert len(count) > 20 and (count == count.round()).all()
    assert (skewed < float(x[:, 2].median())).sum() >= 15


class Gap(nn.Module):
    def __init__(self, raises):
        super().__init__()
        self.raises = raises

    def forward(self, x):
        assert not self.raises or (x[:, 1] > x[:, 0]).all()
        return (x[:, 1:] - x[:, :1]).log()


@pytest.mark.parametrize("raises", [False, True])
def test_a_module_that_takes_no_new_rows_still_gets_its_report(raises, tmp_path):
    x = torch.stack([X[:, 0], X[:, 0] + X[:, 1].exp()], dim=1)
    fitted = GibbsAggregator(Gap(raises), sampler=BRIEF).fit(x, X[:, 1] + NOISE)
    with pytest.raises(ValueError, match="new combinations"):
        plots.effects(fitted, 0)
    write_report(fitted, tmp_path / "page.html")
    assert "There are no curves. A curve needs" in (tmp_path / "page.html").read_text("utf-8")


def test_predictions_and_traces(model):
    ax = plots.predictions(model, FRAME[:20], Y[:20] + 9 * (Y.index[:20] == 3), level=0.999)
    assert ax.lines[1].get_xydata().tolist() == [[Y[3] + 9, pytest.approx(float(model(FRAME)[3]))]]
    assert len(ax.lines[0].get_xdata()) == 19
    draws = model.posterior.draws([NAME])
    np.testing.assert_allclose(plots.traces(model).lines[2].get_ydata(), draws["noise_variance"][2])
    ax = plots.traces(model, NAME)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), draws["coef"][2, :, 0])
    assert labels(ax) and ax.get_ylabel() == SHOWN
    pyplot.close("all")


def test_a_target_is_picked_by_name(ax):
    y = pd.DataFrame({"p": X[:, 0] + NOISE, "q": X[:, 2] + NOISE})
    layer = GibbsLinear(3, 2, sampler=BRIEF).fit(X, y)
    assert plots.effects(layer, target="q", ax=ax).get_xlabel() == "x2"
    plots.predictions(layer, X, y[["q", "p"]], target="q", ax=(other := Figure().add_subplot()))
    assert np.corrcoef(other.lines[0].get_data())[0, 1] > 0.9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: plots.effects(model, "twon"), "no input 'twon'.*'town'"),
        (lambda model: plots.traces(model, "town"), "several features"),
        (lambda model: plots.inclusion(model, target=1), "no target 1"),
        (lambda model: plots.inclusion(model, ax=Figure()), "Axes"),
        (lambda model: plots.inclusion(model.posterior), "fitted aggregator"),
        (lambda model: plots.predictions(model, FRAME, Y[:9]), "one y for each"),
        (lambda model: plots.predictions(model, FRAME, Y.shift()), "nan in row 0"),
        (lambda model: write_report(model, "never.html", FRAME), "both x and y"),
    ],
)
def test_a_mistake_is_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


def read_page(path):
    """The page's tags, its texts, and the texts of each figure."""
    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = lambda text: texts.append(text.strip())
    page.feed(path.read_text("utf-8"))
    sources = [base64.b64decode(each["src"].split(",")[1]) for tag, each in tags if tag == "img"]
    figures = [
        [text.strip() for text in ElementTree.fromstring(each).itertext()] for each in sources
    ]
    return {tag for tag, _ in tags}, [text for text in texts if text], figures


@pytest.mark.slow
def test_the_report_leads_with_the_answer(tmp_path):
    fitted = GibbsAggregator(Hinges(1)).fit(FRAME[:100], Y[:100])
    write_report(fitted, tmp_path / "page.html", FRAME[100:], Y[100:])
    tags, texts, figures = read_page(tmp_path / "page.html")
    assert not tags & {"b", "script"}
    order = [
        NAME.strip(),
        "town",
        "small",
        "How the leading inputs act",
        "this model",
        "The detail",
    ]
    assert sorted(order, key=texts.index) == order
    for figure, name in zip(figures, [SHOWN.strip(), LEVEL, "small", "predicted"], strict=False):
        assert name in figure
    error, constant = np.mean((fitted(FRAME[100:]).numpy() - Y[100:]) ** 2), Y[100:].var(ddof=0)
    scores = [
        f"{error**0.5:.3g}",
        f"{1 - error / constant:.3f}",
        "the best constant",
        f"{constant**0.5:.3g}",
    ]
    assert texts[texts.index("this model") + 1 :][:4] == scores


@pytest.mark.filterwarnings("ignore::torch_pacbayes.ModelWarning")
def test_a_report_on_images_has_no_curves_and_tells_of_faults(tmp_path):
    y = X[:, 0] + NOISE + 99 * (torch.arange(150) == 7)
    fitted = GibbsAggregator(nn.Flatten(), sampler=BRIEF, likelihood="gaussian").fit(X[:, None], y)
    with pytest.raises(ValueError, match="table of numbers"):
        plots.effects(fitted)
    write_report(fitted, tmp_path / "page.html")
    _, texts, figures = read_page(tmp_path / "page.html")
    assert len(figures) == 2 and "No rows were held out." in texts
    assert "The data do not suit the model." in texts and "See row 7" in " ".join(texts)


@pytest.mark.slow
def test_the_report_needs_neither_hydra_nor_lightning():
    code = "from torch_pacbayes import write_report; import sys; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "jinja2" in loaded
    assert not loaded & {"hydra", "omegaconf", "pytorch_lightning", "matplotlib.pyplot"}


@pytest.mark.slow
def test_the_report_ignores_the_users_matplotlib_settings(model, tmp_path):
    def figures():
        write_report(model, tmp_path / "page.html")
        found = re.findall(r"base64,([^\"]+)", (tmp_path / "page.html").read_text("utf-8"))
        # The names of an SVG file's parts are random.
        return [re.sub(rb"\b[pm][0-9a-f]{10}\b", b"", base64.b64decode(each)) for each in found]

    settings = {"axes.formatter.use_mathtext": True, "text.usetex": True, "text.color": "white"}
    with matplotlib.rc_context(settings):
        changed = figures()
        assert {key: matplotlib.rcParams[key] for key in settings} == settings
    assert changed == figures() != []


@pytest.mark.parametrize("draw", [plots.inclusion, plots.effects])
def test_a_plot_needs_no_latex(model, draw, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        figure = Figure(layout="constrained")
        draw(model, ax=figure.add_subplot())
        figure.savefig(picture := io.BytesIO(), format="svg")
    assert b"</svg>" in picture.getvalue()

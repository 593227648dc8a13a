"""Classifiers through `train`, `predict` and `collect`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_pacbayes import load

from .problems import TABLE, linear_data, read_metrics

pytestmark = pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
SHORT = (*TABLE, "sampler.num_steps=8", "sampler.num_warmup=12", "sampler.num_chains=4")
TWO, MANY = "model.likelihood=bernoulli", "model.likelihood=categorical"


def write(table, labels):
    """Puts `labels` in place of the thirds or halves of y, and returns each row's."""
    table["y"] = np.array(labels, object)[pd.qcut(table["y"], len(labels), labels=False)]
    table.to_csv("table.csv", index=False)
    return table["y"]


def animals():
    x, y = linear_data(60, [2.0, 0.0])
    return x, ["cat" if each > 0 else "ant" for each in y]


@pytest.mark.slow
def test_a_text_target_goes_from_a_file_to_a_report_and_to_predictions(run, table):
    labels = write(table, ["=1+1", "<b>yes"])
    assert "the log loss is" in run("train", *SHORT, TWO)
    metrics, page = read_metrics(), Path("out/report.html").read_text("utf-8")
    assert metrics["test_accuracy"] > 0.8 and metrics["test_log_loss"] < 0.4
    assert 'alt="Calibration' in page and "<b>yes" not in page and "classification of y" in page
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    written = pd.read_csv("predictions.csv")
    assert list(written) == ["prediction", "probability_<b>yes", "probability_=1+1"]
    assert (written["prediction"] == labels.replace("=1+1", "'=1+1")).mean() > 0.9
    np.testing.assert_allclose(written.iloc[:, 1:], load("out/model.pt").predict_proba(table))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "overrides", "classes"),
    [
        (["10", "2.0", "-1"], [], [-1, 2, 10]),
        (["1.10", "1.1", "01"], ["data.categorical=[y]"], ["01", "1.1", "1.10"]),
        (["1", "2", "3+"], [], ["1", "2", "3+"]),
        (["TRUE", "", "FALSE"], [], [False, True]),
        (["None", "1", "2"], [], ["1", "2", "None"]),
        (["1", "NA", "2"], [], [1, 2]),
        (["a", "#N/A", "", "b"], [], ["a", "b"]),
        (["NA", "", "EU"], ["data.categorical=[y]"], ["EU", "NA"]),
        (["Yes", "yes ", "no", "NA"], ["data.missing=[NA]"], ["Yes", "no"]),
    ],
)
def test_labels_are_read_as_categories_are(run, table, no_report, labels, overrides, classes):
    write(table, labels)
    run("train", *SHORT, MANY, "data.test_fraction=0", *overrides)
    assert repr(load("out/model.pt").classes.tolist()) == repr(classes)
    assert read_metrics()["test_log_loss"] is None


@pytest.mark.slow
@pytest.mark.parametrize("word", ["NA", "null", "?", "nan"])
def test_a_word_for_a_gap_in_a_text_target_is_asked_about(run, refusal, table, no_report, word):
    labels = write(table, ["EU", word, "US"])
    message = refusal("train", *SHORT, MANY)
    assert f"{word!r} in row {(labels == word).idxmax() + 2}, which may be a class or a" in message
    assert "data.categorical" in message and f'"data.missing=[{word}]"' in message

    assert "Dropped 20 row(s)" in run("train", *SHORT, MANY, f"data.missing=[{word}]")
    assert load("out/model.pt").classes.tolist() == ["EU", "US"]

    assert "Dropped" not in run("train", *SHORT, MANY, "data.categorical=[y]", "overwrite=true")
    assert load("out/model.pt").classes.tolist() == sorted(["EU", word, "US"])
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    written = pd.read_csv("predictions.csv", keep_default_na=False)
    assert f"probability_{word}" in written
    assert (written["prediction"] == word)[labels == word].mean() > 0.5


@pytest.mark.slow
def test_a_class_of_one_row_stays_in_the_training_rows(run, table, no_report):
    table.assign(y=["rare", *"ab" * 29, "a"]).to_csv("table.csv", index=False)
    run("train", *SHORT, MANY, "data.test_fraction=0.9")
    assert np.isfinite(read_metrics()["test_log_loss"])


@pytest.mark.slow
def test_a_learned_dictionary_with_conformal_sets(run, table, no_report):
    write(table, ["low", "mid", "high"])
    learned = ("dictionary=mlp", "dictionary.hidden_features=[4]", "trainer.max_epochs=2")
    conformal = ("calibration=conformal", "validation_fraction=0.5")
    assert "Sets are conformal" in run("train", *SHORT, MANY, *learned, *conformal)
    run("predict", "model_path=out/model.pt", "data.path=table.csv")
    assert list(pd.read_csv("predictions.csv"))[-3:] == ["in_set_high", "in_set_low", "in_set_mid"]


@pytest.mark.slow
def test_a_sweep_on_data_of_ones_own_is_drawn_by_its_log_loss(run, no_report):
    source = ("data=custom", f"data.source._target_={__name__}.animals")
    run("train", "-m", *source, *SHORT[3:], TWO, "seed=0,1")
    assert "Drew test_log_loss" in run("collect", "sweep_dir=out")
    assert load("out/0/model.pt").classes.tolist() == ["ant", "cat"]


@pytest.mark.parametrize(
    ("labels", "overrides", "message"),
    [
        (["no", "yes"], [], "model.likelihood=bernoulli"),
        (["a", "b", "c"], [TWO], "model.likelihood=categorical"),
        (["a"], [TWO], "one class only"),
        ([0.5, 1], [TWO], "fractional label 0.5 in row"),
        (["a", "b"], [TWO, "data.target=[y,a]"], "one column"),
        (["a", "b"], [TWO, "sampler=sgld"], "does not work with SGLD"),
    ],
)
def test_a_target_that_does_not_suit_is_refused(refusal, table, labels, overrides, message):
    write(table, labels)
    assert message in refusal("train", *TABLE, *overrides)
    assert not Path("out").exists()

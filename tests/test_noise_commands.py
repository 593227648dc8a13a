"""The robust likelihood, the log, conformal intervals and the model's check, through `train`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_pacbayes import ModelWarning, load

from .problems import QUICK, TABLE, read_metrics

LEARNED = ("dictionary=mlp", "dictionary.hidden_features=[4]", "trainer.max_epochs=2")


@pytest.fixture
def spoiled(table):
    """Line 42 of the file is mistyped, after a row that is dropped for having no target."""
    table.loc[3, "y"], table.loc[40, "y"] = np.nan, 5000
    table.to_csv("table.csv", index=False)


@pytest.mark.slow
def test_a_finding_reaches_the_summary_the_metrics_the_report_and_a_sweeps_table(run, spoiled):
    with pytest.warns(ModelWarning) as caught:
        summary = run("train", *TABLE, *QUICK, "model.likelihood=gaussian")
    findings = read_metrics()["model_warnings"]
    assert [each["message"] for each in findings] == [
        str(each.message) for each in caught if each.category is ModelWarning
    ]
    assert (findings[0]["kind"], findings[0]["rows"]) == ("outliers", [42])
    for text in (findings[0]["message"], summary, Path("out/report.html").read_text("utf-8")):
        assert "See row 42 of the file" in text and "model.likelihood=auto" in text
    run("collect", "sweep_dir=out", "output_path=jobs.csv")
    assert pd.read_csv("jobs.csv")["model_warnings"][0].startswith("outliers")


@pytest.mark.slow
def test_what_the_default_mends_reaches_the_same_places_with_no_warning(run, spoiled):
    summary, metrics = run("train", *TABLE, *QUICK), read_metrics()
    assert (metrics["model_warnings"], metrics["outlier_rows"]) == ([], [42])
    assert [(each["kind"], each["rows"]) for each in metrics["mended"]] == [("set_aside", [42])]
    for text in (summary, Path("out/report.html").read_text("utf-8")):
        assert "set aside 1 row(s)" in text and "See row 42 of the file" in text
    np.testing.assert_allclose(load("out/model.pt").posterior.mean, [2, 0, -1], atol=0.15)
    run("collect", "sweep_dir=out", "output_path=jobs.csv")
    assert pd.read_csv("jobs.csv").loc[0, ["mended", "outlier_rows"]].tolist() == ["set_aside", 1]


@pytest.mark.slow
def test_a_robust_fit_names_its_outliers(run, spoiled, no_report):
    assert "for outliers: 42 of the file" in run("train", *TABLE, "model.likelihood=robust")
    assert (read_metrics()["model_warnings"], read_metrics()["outlier_rows"]) == ([], [42])
    np.testing.assert_allclose(load("out/model.pt").posterior.mean, [2, 0, -1], atol=0.15)


@pytest.mark.slow
def test_a_mistyped_row_among_those_that_calibrate_is_named(run, spoiled, no_report):
    with pytest.warns(ModelWarning, match="held-out row.*row 42 of the file"):
        settings = "calibration=gaussian", "validation_fraction=0.8", "model.likelihood=gaussian"
        run("train", *TABLE, *QUICK, *settings, "seed=1")


@pytest.mark.slow
def test_a_columns_name_stays_text_in_a_finding(run, table):
    name = '<b>likelihood="auto"'
    table[name] = 1 * (table.index == 5)
    table.assign(y=(table.index % 30 == 5) * 1.0).to_csv("table.csv", index=False)
    assert f"The fit discounted {name!r}" in run("train", *TABLE, *QUICK)
    assert "<b>" not in Path("out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_log_with_conformal_intervals_is_saved_for_predict(run, refusal, table, no_report):
    table.assign(y=np.exp(table["y"])).to_csv("table.csv", index=False)
    settings = "model.target_transform=log", "calibration=conformal", "validation_fraction=0.3"
    summary = run("train", *TABLE, *QUICK, *settings)
    assert "target's log" in summary and "conformal, from 18 rows" in summary
    predict = "predict", "model_path=out/model.pt", "data.path=table.csv"
    run(*predict)
    found = pd.read_csv("predictions.csv")
    assert (np.log(found["prediction"]) - table["y"]).std() < 0.4
    assert np.exp(table["y"]).between(found["lower"], found["upper"]).mean() > 0.8
    assert "at least 99 held-out rows" in refusal(*predict, "level=0.99")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["calibration=conformal"], "at least 9 held-out rows, and there are 7. Raise validation"),
        (["calibration=conformal", *LEARNED], "there are 3"),  # the rest stop the training
        (["calibration=true"], "auto, gaussian or conformal"),
        (["model.target_transform=log"], "'y' is -1 in row 12 of the file"),
        (["model.likelihood=robust", "sampler=sgld"], "does not work with SGLD"),
        (["model.likelihood=robust", "trainer=ddp", "trainer.devices=2"], "Use one device"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(refusal, table, overrides, message):
    table.assign(y=np.where(table.index == 10, -1, 1 + table.index)).to_csv(
        "table.csv", index=False
    )
    assert message in refusal("train", *TABLE, *overrides)
    assert not Path("out").exists()

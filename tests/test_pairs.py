"""Features that were made apart, used together. Each pair works, or is refused by name."""

import re

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_pacbayes import GibbsAggregator, dictionaries, plots, theory, write_report
from torch_pacbayes.lightning import AggregatorModule
from torch_pacbayes.sklearn import PACBayesClassifier

from .networks import QUIET, SHORT, rough_fits
from .problems import linear_data

pytestmark = rough_fits
X, Y = linear_data(80, [2.0, 0.0, -1.0], noise=0.5)
CLASSES = (Y > 0).long()


def test_the_scikit_learn_classifier_takes_a_loader_if_it_is_told_the_likelihood():
    loader = DataLoader(TensorDataset(X, CLASSES), 32)
    with pytest.raises(ValueError, match=r'loader has no y.*likelihood="bernoulli"'):
        PACBayesClassifier().fit(loader)
    classifier = PACBayesClassifier(likelihood="bernoulli", sampler=SHORT).fit(loader)
    assert classifier.score(X.numpy(), CLASSES.numpy()) > 0.85
    with pytest.raises(ValueError, match="no sample_weight changes"):
        classifier.aggregator_.predict_interval(X, sample_weight=2.0)


def test_lightning_fits_a_classifier_with_nothing_to_train_to_any_labels():
    model = GibbsAggregator(likelihood="bernoulli", sampler=SHORT)
    loader = DataLoader(TensorDataset(X, CLASSES + 1), 40)
    pl.Trainer(max_epochs=2, enable_checkpointing=False, **QUIET).fit(
        AggregatorModule(model), loader, loader
    )
    assert model.classes.tolist() == [1, 2]
    assert (model.predict_proba(X).argmax(1) == CLASSES).double().mean() > 0.85


def test_hinges_choose_their_pairs_by_text_labels():
    x = linear_data(300, np.zeros(20))[0]
    labels = np.where(x[:, 17] * x[:, 18] + x[:, 17] > 0, "up", "down")
    model = GibbsAggregator(dictionaries.Hinges(1).adapt(x, labels), sampler=SHORT)
    assert "x17*x18" in model.fit(x, x[:, 0] + torch.randn(300)).posterior.group_summary()["group"]


def test_blocks_name_the_features_of_sequences():
    blocks = {"raw": nn.Identity(), "sum": dictionaries.Polynomial(1)}
    model = GibbsAggregator(blocks, sampler=SHORT).fit(X.view(16, 5, 3), Y.view(16, 5))
    assert model.posterior.feature_names[:3] == ("raw.x0", "raw.x1", "raw.x2")
    assert len(model.posterior.feature_names) == 6


@pytest.mark.slow
def test_held_out_rows_of_weight_zero_are_as_if_absent(tmp_path):
    model = GibbsAggregator(sampler=SHORT).fit(X, Y)
    weights = (torch.arange(80) >= 10).double()
    write_report(
        model, tmp_path / "with.html", X, Y.where(weights > 0, torch.nan), sample_weight=weights
    )
    write_report(model, tmp_path / "without.html", X[10:], Y[10:], sample_weight=weights[10:])
    pages = (tmp_path / name for name in ("with.html", "without.html"))
    first, second = (re.sub('base64,[^"]*', "", page.read_text("utf-8")) for page in pages)
    assert first == second
    assert "RMSE" in first
    with pytest.raises(ValueError, match="Every held-out row has a weight of zero"):
        plots.predictions(model, X, Y, sample_weight=0 * weights, ax=Figure().add_subplot())


def test_a_classifiers_held_out_rows_have_their_weights_checked():
    model = GibbsAggregator(likelihood="bernoulli", sampler=SHORT).fit(X, CLASSES)
    with pytest.raises(ValueError, match="Every held-out row has a weight of zero"):
        plots.predictions(model, X, CLASSES, sample_weight=np.zeros(80))
    x, y, weights = pd.DataFrame(X.numpy()), pd.Series(CLASSES), pd.Series(np.arange(80.0))
    with pytest.warns(UserWarning, match="in different orders"):
        plots.predictions(model, x, y, sample_weight=weights[::-1], ax=Figure().add_subplot())
    with pytest.raises(ValueError, match="one label for each"):
        plots.predictions(model, X, CLASSES[:9])


def test_the_certificate_takes_any_noise_without_a_warning():
    x = X.sign()
    certificate = theory.risk_certificate(
        x, x[:, 0], radius=2.0, dictionary_bound=1.0, target_bound=1.0
    )
    assert certificate.coefficients.nonzero().tolist() == [[0]]


def test_a_likely_group_is_printed_though_unlikely_ones_are_more_important():
    x, y = linear_data(200, [0.0, 0.0, 0.3], noise=0.5)
    copies = x[:, :1] + 1e-3 * linear_data(200, np.zeros(5), seed=1)[0]
    model = GibbsAggregator(spike_scale=0).fit(torch.cat([x[:, 1:], copies], 1), y + 9 * x[:, 0])
    groups = model.posterior.group_summary()
    assert np.argsort(groups["importance"])[1] == 1 and groups["inclusion"][1] > 0.9
    assert "\nx1 " in str(model.posterior)

"""Credible sets: similar features that share an effect are found together."""

import numpy as np
import pytest
import torch

from torch_pacbayes import ConvergenceWarning, ExponentialWeightsAggregator, GibbsAggregator
from torch_pacbayes.samplers import SGLD

from .problems import linear_data


def groups():
    """A constant column, three near copies of one effect, a lone effect, and two idle columns."""
    x, y = linear_data(100, [0, 1.0, 0, 0, -1.0, 0, 0])
    x[:, 2:4] = x[:, 1:2] + 0.01 * x[:, 2:4]
    x[:, 0] = 1
    return x, y


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        *(GibbsAggregator(sampler=name) for name in ("langevin", "exact", "sgld")),
        *(ExponentialWeightsAggregator(sampler=name) for name in ("subsets", "exact")),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_pacbayes.ConvergenceWarning")
def test_near_copies_share_a_set(model):
    x, y = groups()
    lone, copies = sorted(model.fit(x, y).posterior.credible_sets(), key=lambda s: len(s.features))
    assert (lone.features, lone.names, lone.purity) == ([4], ["x4"], 1)
    assert sorted(copies.features) == [1, 2, 3]
    assert copies.probability > 0.99
    assert copies.purity == pytest.approx(np.corrcoef(x.T[1:4]).min(), abs=2e-5)


def test_the_arguments_narrow_the_sets():
    posterior = GibbsAggregator(sampler="exact").fit(*groups()).posterior
    assert [each.features for each in posterior.credible_sets(min_correlation=1)] == [[4]]
    for each in posterior.credible_sets(level=0.2):
        (feature,) = each.features
        assert each.probability == pytest.approx(float(posterior.inclusion[feature]), abs=0.02)
    with pytest.raises(ValueError, match="min_correlation"):
        posterior.credible_sets(min_correlation=2)


def test_two_similar_effects_keep_their_own_sets():
    x, _ = linear_data(400, np.zeros(2), correlation=0.7)
    y = x.sum(1) + linear_data(400, [0.0], seed=1)[1]
    sets = GibbsAggregator().fit(torch.cat([x, x], 1), y).posterior.credible_sets()
    assert sorted(sorted(each.features) for each in sets) == [[0, 2], [1, 3]]


def test_sgld_sees_that_rare_columns_are_copies_and_warns():
    x, noise = linear_data(3000, np.zeros(3))
    x[:, :2] = (torch.arange(3000) < 6)[:, None]
    model = GibbsAggregator(sampler=SGLD(128, num_chains=8, num_steps=20, num_warmup=20))
    with pytest.warns(ConvergenceWarning, match="so rare"):
        model.fit(x, 5 * x[:, 0] + noise)
    (found,) = model.posterior.credible_sets()
    assert set(found.features) <= {0, 1}


def test_pure_noise_selects_nothing():
    posterior = GibbsAggregator().fit(*linear_data(100, np.zeros(500))).posterior
    assert posterior.credible_sets() == []
    assert posterior.inclusion.max() < 0.5

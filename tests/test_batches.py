"""Sequences, dicts and tuples give what the same rows give as a plain table."""

import collections
import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_pacbayes import GibbsAggregator, GibbsLinear
from torch_pacbayes.dictionaries import MLP, Fourier, Polynomial

from .networks import SHORT, X, Y, make_body, rough_fits, same_state
from .sharing import shares_runs

pytestmark = [rough_fits, shares_runs]
WEIGHTS = torch.arange(240.0) % 3


def lifetime(model, x, y, weights=None):
    """The results of each method that takes data, one after another."""
    losses = torch.stack([model.loss(x, y, 240, weights) for _ in range(3)])
    trained = model(x)
    model.fit(x, y, weights).calibrate(x, y, weights)
    results = [losses, trained, model(x), *model.predict_interval(x)]
    assert results[2].shape == results[3].shape == y.shape
    return [each.flatten() for each in results]


@pytest.mark.slow
@pytest.mark.parametrize("weighted", ["no", "each step", "each sequence"])
@pytest.mark.parametrize("kind", ["layer", "aggregator", "bodies", "bases"])
@pytest.mark.parametrize("leading", [(40, 6), (10, 4, 6)])
def test_leading_dimensions_are_rows_everywhere(kind, leading, weighted):
    y = Y[:, :1]
    parts = {"bodies": [make_body(), make_body()], "bases": [Polynomial(1), Fourier(1)]}
    model = GibbsLinear(4) if kind == "layer" else GibbsAggregator(parts.get(kind, make_body()))
    model.sampler = SHORT
    own = WEIGHTS[: leading[0]]
    flat, nested = {
        "no": (None, None),
        "each step": (WEIGHTS, WEIGHTS.view(leading)),
        "each sequence": (own.repeat_interleave(240 // len(own)), own),
    }[weighted]
    expected = lifetime(copy.deepcopy(model), X, y, flat)
    results = lifetime(model, X.view(*leading, 4), y.view(*leading, 1), nested)
    torch.testing.assert_close(results, expected)


@pytest.mark.parametrize("holds_body", [False, True])
def test_weights_may_be_flat_or_a_column_but_not_transposed(holds_body):
    model = GibbsAggregator(make_body() if holds_body else None)
    model.loss(X, Y, 240)
    x, y, own = X.view(40, 6, 4), Y.view(40, 6, 2), WEIGHTS[:40]
    for weights in (own[:, None], own.repeat_interleave(6), own[:, None, None].expand(40, 6, 1)):
        assert model.eval().loss(x, y, 240, weights) == model.loss(x, y, 240, own)
    with pytest.raises(ValueError, match="sample_weight must"):
        model.loss(x, y, 240, WEIGHTS.view(6, 40))


def test_a_subclass_of_a_dictionary_may_pool_too():
    class Pooling(MLP):
        def forward(self, x):
            return super().forward(x.flatten(1))

    model = GibbsAggregator(Pooling(4, [3]), sampler=SHORT)
    assert lifetime(model, X.view(240, 2, 2), Y[:, 0])[2].shape == (240,)


def test_a_body_may_pool_a_sequence_into_one_row():
    model = GibbsAggregator(nn.Flatten(), sampler=SHORT)
    expected = lifetime(GibbsAggregator(sampler=SHORT), X, Y[:, 0])
    torch.testing.assert_close(lifetime(model, X.view(240, 2, 2), Y[:, 0]), expected)


def test_sequences_whose_y_has_other_lengths_are_refused():
    for model in (GibbsLinear(4), GibbsAggregator(make_body())):
        with pytest.raises(ValueError, match="y for each"):
            model.fit(X.view(40, 6, 4), Y[:200, :1].view(40, 5, 1))


class Named(nn.Module):
    """A body whose arguments are a dict's keys, as those of Hugging Face's models are."""

    def __init__(self):
        super().__init__()
        self.embedding, self.body = nn.Embedding(5, 2), make_body()

    def forward(self, ids, values):
        return self.body(torch.cat([self.embedding(ids), values], dim=1))


class Whole(Named):
    def forward(self, batch):
        return super().forward(*(batch.values() if hasattr(batch, "values") else batch))


class Table(Named):
    def forward(self, x):
        return super().forward(x[:, 0].long(), x[:, 1:])


IDS, VALUES = torch.arange(240) % 5, X[:, :2]
TABLE, PARTS = torch.cat([IDS[:, None], VALUES], dim=1), {"ids": IDS, "values": VALUES}


def model_of(body):
    torch.manual_seed(0)
    return GibbsAggregator(body(), sampler=SHORT)


@pytest.mark.parametrize("body", [Named, Whole])
@pytest.mark.parametrize(
    "x",
    [
        PARTS,
        collections.UserDict(PARTS),  # what a tokenizer returns
        {"ids": IDS.numpy(), "values": VALUES.double().numpy()},
        (IDS, VALUES),
        [IDS, VALUES],
    ],
    ids=["dict", "UserDict", "arrays", "tuple", "list"],
)
def test_a_body_takes_a_dict_or_a_tuple(body, x):
    expected = lifetime(model_of(Table), TABLE, Y, WEIGHTS)
    torch.testing.assert_close(lifetime(model_of(body), x, Y, WEIGHTS), expected)


@pytest.mark.parametrize(
    "example",
    [
        lambda ids, values, y, w: {"ids": ids, "values": values, "labels": y, "sample_weight": w},
        lambda ids, values, y, w: ({"ids": ids, "values": values}, y, w),
        lambda ids, values, y, w: ((ids, values), y, w),
    ],
    ids=["dict", "dict and y", "tuple and y"],
)
def test_a_loader_may_give_dicts_and_tuples(example):
    loader = DataLoader(list(map(example, IDS, VALUES, Y, WEIGHTS)), batch_size=50)
    model = model_of(Named).fit(loader).calibrate(loader)
    twin = model_of(Table).fit(TABLE, Y, WEIGHTS).calibrate(TABLE, Y, WEIGHTS)
    torch.testing.assert_close(model.predict_interval(PARTS), twin.predict_interval(TABLE))


def test_a_dict_of_one_tensor_is_unwrapped_unless_the_body_reads_it():
    class Reads(nn.Module):
        def forward(self, batch):
            return batch["x"]

    class Names(nn.Module):
        def forward(self, x):
            return x

    expected = GibbsAggregator(sampler=SHORT).fit(X, Y)(X)
    for body in (None, nn.Flatten(), Names(), Reads(), nn.Sequential(Reads(), nn.Flatten())):
        model = GibbsAggregator(body, sampler=SHORT).fit([{"x": X, "y": Y}])
        torch.testing.assert_close(model({"x": X}), expected)


@pytest.mark.slow
def test_a_body_gets_the_keys_that_it_names():
    class One(nn.Module):
        def forward(self, values):
            return values

    class Optional(nn.Module):
        def forward(self, tokens=None, values=None):
            return values

    expected = GibbsAggregator().loss(VALUES, Y, 240)
    for body in (One(), Optional(), torch.compile(One(), backend="eager")):
        model = GibbsAggregator(body)
        assert model.loss(PARTS, Y, 240) == expected
        assert model(PARTS).shape == Y.shape


class Masked(nn.Module):
    def forward(self, x, mask=1):
        return x * mask


def test_a_list_of_tensors_is_what_the_body_was_trained_on():
    on_rows, on_parts = GibbsAggregator(Masked()), GibbsAggregator(Masked())
    on_rows.loss(list(X[:4]), Y[:4], 4)
    torch.testing.assert_close(on_rows(list(X[:2])), on_rows(X[:2]))
    for count in (240, 2):  # the last batch has as many examples as parts
        on_parts.loss([X[:count], X[:count]], Y[:count], 240)
    torch.testing.assert_close(copy.deepcopy(on_parts)([X, X]), on_parts(X * X))


def test_bad_parts_are_refused():
    model = model_of(Named)
    before = copy.deepcopy(model.state_dict())
    for data, message in [
        (({"ids": IDS[:9], "values": VALUES}, Y), r"x\['ids'\].: 9"),
        (({"ids": IDS, "values": VALUES * torch.nan}, Y), "has the value nan in row 0"),
        (([PARTS],), "under exactly one of the keys"),
        (([PARTS | {"y": Y, "labels": Y}],), "under exactly one of the keys"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*data)
    assert same_state(before, model.state_dict())
    with pytest.raises(ValueError, match="a dictionary whose forward takes the dict"):
        GibbsAggregator().fit(PARTS, Y)


@pytest.mark.parametrize("holds_body", [False, True])
def test_a_training_loop_runs_on_a_frozen_body(holds_body):
    body = make_body().requires_grad_(False)
    model, x = (GibbsAggregator(body), X) if holds_body else (GibbsLinear(8, 2), body(X))
    for _ in range(100):
        model.loss(x, Y, num_data=240).backward()
    loss = model.loss(x, Y, num_data=240)
    loss /= 2
    (0.5 * loss + loss.mean()).backward()
    assert np.mean([loss, loss]) == loss.item()
    for kept in (loss.detach(), copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert type(kept) is torch.Tensor
    loss += (other := torch.ones((), requires_grad=True))
    loss.backward()
    assert other.grad == 1
    assert (model(x) - Y).square().mean() < 0.2 * Y.var(0).mean()

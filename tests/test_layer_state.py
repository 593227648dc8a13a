"""What the final layer has learned survives averaging and loading, or else the user is told."""

import copy

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_pacbayes import GibbsAggregator, GibbsLinear
from torch_pacbayes.dictionaries import MLP, Fourier

from .networks import X, Y, fit, loss_of, make_network, rough_fits, same_state, train, unexplained
from .sharing import shares_runs

pytestmark = [rough_fits, shares_runs]
either_kind = pytest.mark.parametrize("kind", ["layer", "aggregator"])


def snapshot(module):
    return copy.deepcopy(module.state_dict())


@either_kind
@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_average_that_was_made_before_training_predicts(kind, use_buffers):
    network = make_network(kind)
    average = AveragedModel(
        network, multi_avg_fn=get_ema_multi_avg_fn(0.7), use_buffers=use_buffers
    )
    train(network, after_step=lambda: average.update_parameters(network))
    assert unexplained(average) < 1.5 * unexplained(network) < 0.1
    assert not torch.equal(average(X), network(X))
    assert unexplained(fit(average.module)) < 0.05


@either_kind
def test_an_average_of_state_dicts_predicts(kind):
    network, states = train(make_network(kind)), []
    train(network, 4, after_step=lambda: states.append(snapshot(network)))
    twin = make_network(kind)
    twin.load_state_dict({key: sum(state[key] for state in states) / 4 for key in states[0]})
    assert unexplained(twin) < 1.5 * unexplained(network) < 0.1


@either_kind
def test_a_running_average_over_state_dict_values_predicts(kind):
    network = train(make_network(kind), 1)
    average = copy.deepcopy(network)

    def update():
        for own, live in zip(
            average.state_dict().values(), network.state_dict().values(), strict=True
        ):
            own.lerp_(live, 0.3)

    train(network, after_step=update)
    assert unexplained(average) < 1.5 * unexplained(network) < 0.1


def test_an_averaged_posterior_is_dropped_with_a_warning():
    network, twin = fit(train(make_network())), make_network()
    state = {key: (each.double() + each.double()) / 2 for key, each in snapshot(network).items()}
    with pytest.warns(UserWarning, match="averaged or cast"):
        twin.load_state_dict(state)
    assert torch.equal(twin(X), network(X))
    with pytest.raises(RuntimeError, match="Call fit"):
        twin[1].predict_interval(twin[0](X))


def test_a_posterior_that_no_longer_predicts_gives_no_intervals():
    network = fit(train(make_network()))
    average = AveragedModel(network)
    average.update_parameters(train(network, 5))
    with pytest.raises(RuntimeError, match="out of date"):
        average.module[1].predict_interval(network[0](X))


@either_kind
@pytest.mark.parametrize("finish", [lambda network: network, fit], ids=["trained", "fitted"])
def test_the_keys_of_the_body_alone_leave_the_head(kind, finish):
    network = finish(train(make_network(kind), 5))
    before, body = snapshot(network), dict(network.named_parameters())
    assert "1.readout_coefficients" in network.load_state_dict(body, strict=False).missing_keys
    with pytest.raises(RuntimeError, match=r"Missing key.*readout_coefficients"):
        network.load_state_dict(body)
    assert same_state(before, network.state_dict())


def test_a_checkpoint_with_a_linear_head_leaves_ours():
    network = train(make_network(), 5)
    before, state = snapshot(network), nn.Sequential(network[0], nn.Linear(8, 2)).state_dict()
    assert "1.readout_coefficients" in network.load_state_dict(state, strict=False).missing_keys
    with pytest.raises(RuntimeError, match="Missing key"):
        network.load_state_dict(state)
    assert same_state(before, network.state_dict())
    assert make_network().load_state_dict(state, strict=False).missing_keys


def test_a_body_alone_does_not_silently_leave_a_new_layer_untrained():
    with pytest.warns(UserWarning, match="now untrained"):
        make_network().load_state_dict(dict(make_network().named_parameters()))


def test_an_aggregator_of_another_size_changes_no_part_of_the_dictionary():
    model, other = (GibbsAggregator([Fourier(1), MLP(4, [width])]) for width in (2, 3))
    model.loss(X, Y, 240), other.loss(2 * X, Y, 240)
    before = snapshot(model)
    with pytest.raises(RuntimeError, match="size mismatch"):
        model.load_state_dict(other.state_dict())
    assert same_state(before, model.state_dict())


def test_a_state_dict_that_was_cast_to_float32_gives_intervals():
    network, twin = fit(train(make_network(), 5)), make_network()
    state = network.state_dict()
    twin.load_state_dict({k: v.float() if v.is_floating_point() else v for k, v in state.items()})
    intervals = [each[1].predict_interval(each[0](X)) for each in (network, twin)]
    torch.testing.assert_close(*intervals, rtol=1e-4, atol=1e-4)


def test_a_subclass_keeps_a_buffer_with_the_name_of_a_record():
    first, second = GibbsLinear(4), GibbsLinear(4)
    first.register_buffer("layout", torch.ones(2)), second.register_buffer("layout", torch.zeros(2))
    second.load_state_dict(first.state_dict())
    assert second.layout.all()


@either_kind
def test_a_state_dict_that_lacks_any_one_key_changes_nothing(kind):
    source, head = fit(train(make_network(kind), 5))[1], train(make_network(kind), 5)[1]
    before, state = snapshot(head), source.state_dict()
    for absent in state.keys() - dict(source.named_parameters()).keys():
        with pytest.raises(RuntimeError, match="Missing key"), pytest.warns(match="none of them"):
            head.load_state_dict({key: each for key, each in state.items() if key != absent})
    assert same_state(before, head.state_dict())


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("sizes", [(4, 1), (3, 2)])
def test_a_state_dict_of_another_size_changes_nothing(sizes, strict):
    head, other = GibbsLinear(4, 2), GibbsLinear(*sizes)
    head.loss(X, Y, num_data=len(X))
    other.loss(X[:, : sizes[0]], Y[:, : sizes[1]], num_data=len(X))
    before = snapshot(head)
    for layer, source in ((head, other), (nn.Linear(4, 2), nn.Linear(*sizes))):
        with pytest.raises(RuntimeError, match="size mismatch"):
            layer.load_state_dict(source.state_dict(), strict=strict)
    assert same_state(before, head.state_dict())


@either_kind
@pytest.mark.parametrize("on_meta", [False, True])
def test_safetensors_keeps_the_posterior(kind, on_meta):
    network = fit(train(make_network(kind), 5))
    state = safetensors.torch.load(safetensors.torch.save(network.state_dict()))
    with torch.device("meta" if on_meta else "cpu"):
        twin = make_network(kind)
    twin.load_state_dict(state, assign=on_meta)
    intervals = [each[1].predict_interval(each[0](X)) for each in (network, twin)]
    torch.testing.assert_close(*intervals, rtol=0, atol=0)
    assert loss_of(twin) == loss_of(network)


@either_kind
def test_half_precision_does_not_round_what_was_learned(kind):
    head = fit(train(make_network(kind), 5))[1].requires_grad_(False)
    before = snapshot(head)
    after = head.half().bfloat16().float().state_dict()
    own = before.keys() - dict(head.named_parameters()).keys()
    assert all(torch.equal(before[key], after[key]) for key in own)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated")
def test_intervals_are_not_traced_or_exported():
    class Intervals(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = fit(make_network("aggregator"))[1]

        def forward(self, x):
            return self.head.predict_interval(x)

    for record in (torch.export.export, torch.jit.trace):
        with pytest.raises(RuntimeError, match="Export forward"):
            record(Intervals(), (X,))


def test_reset_parameters_starts_again():
    network = fit(train(make_network(), 5))
    network[1].reset_parameters()
    assert same_state(network[1].state_dict(), GibbsLinear(8, 2).state_dict())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # which Dynamo reads, and would hide
def test_a_compiled_loss_trains_as_the_plain_one_does():
    network = make_network()
    twin, compiled = copy.deepcopy(network), torch.compile(loss_of, backend="aot_eager")
    for _ in range(3):
        losses = loss_of(network), compiled(twin)
        torch.testing.assert_close(*losses)
    torch.testing.assert_close(twin(X), network(X))


@either_kind
@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev])
def test_a_functional_gradient_trains_as_backward_does(kind, transform):
    class Loss(nn.Sequential):
        def forward(self):
            return loss_of(self)

    network = make_network(kind)
    twin = Loss(*copy.deepcopy(network))
    gradient = transform(lambda parameters: torch.func.functional_call(twin, parameters, ()))
    for _ in range(3):
        expected = torch.autograd.grad(loss_of(network), list(network.parameters()))
        torch.testing.assert_close(
            tuple(gradient(dict(twin.named_parameters())).values()), expected
        )
    assert same_state(snapshot(twin), snapshot(network))


def test_a_layer_on_meta_starts_blank_where_a_checkpoint_lacks_it():
    with torch.device("meta"):
        head = copy.deepcopy(GibbsLinear(8, 2))
    torch.use_deterministic_algorithms(True)  # uninitialized memory is then NaN
    try:
        for name, buffer in list(head.named_buffers()):  # as `from_pretrained` does
            setattr(head, name, torch.empty_like(buffer, device="cpu"))
    finally:
        torch.use_deterministic_algorithms(False)
    assert same_state(head.state_dict(), GibbsLinear(8, 2).state_dict())

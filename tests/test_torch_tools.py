"""Torch's own tools do to a network that ends in our layer what they do to one with `nn.Linear`.

Each tool is given a trained network and a maker of untrained ones, and returns a function that has
to predict as the network does.
"""

import copy
import functools
import io
import pickle
import tempfile

import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as distributed_checkpoint
from torch import func, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.optim import swa_utils
from torch.utils.checkpoint import checkpoint, checkpoint_sequential

from .networks import X, fit, make_network, rough_fits, train

pytestmark = [
    rough_fits,
    pytest.mark.filterwarnings(
        "ignore:.*(torch.jit.* is deprecated|torch.distributed is disabled|not writable)",
        "error::torch.jit.TracerWarning",
        "error:.*Gibbs",
    ),
]
TOOLS = {}


def tool(function):
    TOOLS[function.__name__] = function
    return function


def through_a_file(save, load, value, **arguments):
    file = io.BytesIO()
    save(value, file, **arguments)
    file.seek(0)
    return load(file)


def loaded(network, state, **arguments):
    network.load_state_dict(state, **arguments)
    return network


def tensors_of(network):
    return dict(network.named_parameters()), dict(network.named_buffers())


# Copying.


@tool
def shallow_copy(network, make):
    return torch.nn.Sequential(*map(copy.copy, network))


@tool
def deep_copy(network, make):
    return copy.deepcopy(network)


@tool
def pickled(network, make):
    return pickle.loads(pickle.dumps(network))


@tool
def cast_and_shared(network, make):
    return network.double().float().to("cpu").share_memory()


@tool
def copied_tensor_by_tensor(network, make):
    twin = copy.deepcopy(make())
    for kind in ("parameters", "buffers"):
        for own, source in zip(getattr(twin, kind)(), getattr(network, kind)(), strict=True):
            own.data.copy_(source.data)
    return twin


# Averaging. The average of equal networks is that network.


def averaged(network, make, **arguments):
    average = swa_utils.AveragedModel(make(), **arguments)
    for _ in range(3):
        average.update_parameters(network)
    swa_utils.update_bn([X], average)
    return average


for use_buffers in (False, True):
    for name, arguments in {
        "swa": {},
        "swa_each": {"avg_fn": swa_utils.get_swa_avg_fn()},
        "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
    }.items():
        TOOLS[f"{name}, use_buffers={use_buffers}"] = functools.partial(
            averaged, use_buffers=use_buffers, **arguments
        )


# Checkpoints.


@tool
def state_dict(network, make):
    return loaded(make(), through_a_file(torch.save, torch.load, network.state_dict()))


@tool
def state_dict_as_a_plain_dict(network, make):
    return loaded(train(make(), 2).eval(), dict(network.state_dict(keep_vars=True)))


@tool
def saved_whole(network, make):
    return through_a_file(torch.save, functools.partial(torch.load, weights_only=False), network)


@tool
def saved_in_the_old_container(network, make):
    load = functools.partial(torch.load, weights_only=False)
    return through_a_file(torch.save, load, network, _use_new_zipfile_serialization=False)


@tool
def in_safetensors(network, make):
    return loaded(make(), safetensors.torch.load(safetensors.torch.save(network.state_dict())))


@tool
def assigned_on_meta(network, make):
    with torch.device("meta"):
        empty = make()
    return loaded(empty, network.state_dict(), assign=True)


@tool
def loaded_after_to_empty(network, make):
    return loaded(make().to("meta").to_empty(device="cpu"), network.state_dict())


@tool
def distributed_checkpoints(network, make):
    # It fills in the keys and shapes that it is given, which for an aggregator come with training.
    twin = train(make(), 1).eval()
    with tempfile.TemporaryDirectory() as folder:
        distributed_checkpoint.save(network.state_dict(), checkpoint_id=folder)
        distributed_checkpoint.load(state := twin.state_dict(), checkpoint_id=folder)
    return loaded(twin, state)


@tool
def activation_checkpoints(network, make):
    return functools.partial(checkpoint, network, use_reentrant=False)


@tool
def reentrant_activation_checkpoints(network, make):
    return functools.partial(checkpoint_sequential, network, 2, use_reentrant=True)


# Calling functionally.


@tool
def functional_call(network, make):
    return functools.partial(func.functional_call, make(), tensors_of(network), strict=True)


@tool
def functional_call_on_meta(network, make):
    return functools.partial(func.functional_call, make().to("meta"), tensors_of(network))


@tool
def vmap_over_rows(network, make):
    return func.vmap(network)


@tool
def vmap_over_an_ensemble(network, make):
    tensors = func.stack_module_state([train(make(), 2).eval(), network])
    call = func.vmap(functools.partial(func.functional_call, make().to("meta")), in_dims=(0, None))
    return lambda x: call(tensors, x)[1]


@tool
def forward_mode(network, make):
    return lambda x: func.jvp(network, (x,), (torch.ones_like(x),))[0]


@tool
def functionalized(network, make):
    return func.functionalize(network)


@tool
def data_parallel(network, make):
    return torch.nn.DataParallel(network)


# Tracing and exporting.


@tool
def jit_trace(network, make):
    return through_a_file(torch.jit.save, torch.jit.load, torch.jit.trace(network, X[:5]))


@tool
def jit_script(network, make):
    return through_a_file(torch.jit.save, torch.jit.load, torch.jit.script(network))


@tool
def jit_freeze(network, make):
    return torch.jit.freeze(torch.jit.trace(network, X[:5]))


@tool
def symbolic_trace(network, make):
    return fx.symbolic_trace(network)


@tool
def traced_by_make_fx(network, make):
    return make_fx(network)(X)


@tool
def compiled(network, make):
    torch.compiler.reset()
    return torch.compile(network, fullgraph=True, backend="aot_eager")


def exported(network, make, strict):
    rows = ({0: torch.export.Dim("rows")},)
    program = torch.export.export(network, (X[:5],), dynamic_shapes=rows, strict=strict)
    return through_a_file(torch.export.save, torch.export.load, program).module()


TOOLS["export"] = functools.partial(exported, strict=False)
TOOLS["strict_export"] = functools.partial(exported, strict=True)


@functools.cache
def trained(kind, is_fitted):
    with torch.random.fork_rng():
        torch.manual_seed(1)
        network = train(make_network(kind), 10)
    return (fit(network) if is_fitted else network).eval()


@pytest.mark.slow
@pytest.mark.parametrize("name", TOOLS)
def test_a_tool_keeps_the_predictions_and_their_gradient(name):
    cases = [("linear", False), ("layer", False), ("layer", True), ("aggregator", True)]
    # TorchScript cannot compile an aggregator's call of any dictionary, so that is traced.
    for kind, is_fitted in cases[:-1] if name == "jit_script" else cases:
        network = trained(kind, is_fitted)
        twin = TOOLS[name](copy.deepcopy(network), lambda kind=kind: make_network(kind).eval())
        results = []
        for predict in (network, twin):
            x = X.clone().requires_grad_()
            (predictions := predict(x)).square().sum().backward()
            results.append((predictions, x.grad))
        assert results[0][1].any()
        torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)

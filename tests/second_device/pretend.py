"""A pretend accelerator, which computes real values on the CPU and keeps CUDA's rules.

Its tensors are ordinary ones, on torch's spare device type, and lie in the host's memory. Each
operator that has a CPU kernel gets one here, which checks the devices and then runs the CPU's.
Importing this changes torch for the rest of the process.
"""

# ruff: noqa: SLF001
import weakref
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
DEVICE, HOST = torch.device("pretend", 0), torch.device("cpu")
STATE = SimpleNamespace(has_float64=True, waits=None, rounded_products=0)

_HOST_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = torch.ops.aten.set_.source_Storage_storage_offset
_INDEXING = {"index", "_index_put_impl_"}  # which take positions from the host
_TAKES_HOST_SCALARS = {"fill_", "masked_fill_", "index_fill_", "floor_divide", "where"}
_PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_"}
# On CUDA the host waits for these, to learn a value, a shape or an error.
_WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_svd", "_linalg_eigh"),
}
_PLAIN = {bool, int, float, complex, str, type(None), torch.dtype}  # which need no moving
_generators = set()


class Generator(torch._C.Generator):
    """A generator of the host's, which remembers the device that it was made for."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        if torch.device(device).type == DEVICE.type:
            _generators.add(generator._cdata)
            weakref.finalize(generator, _generators.discard, generator._cdata)
        return generator


@contextmanager
def counting_waits():
    """Yields a list that gains each operator for which the host would wait, copies included."""
    STATE.waits = []
    try:
        yield STATE.waits
    finally:
        STATE.waits = None


def _storage_over(memory):
    """A storage on the device, which is the host's `memory`."""
    place = memory.data_ptr(), DEVICE, memory.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(*place)
    storage.host = memory
    return storage


def _clone_storage(storage, clone=torch.UntypedStorage.clone):
    """torch's own would ask for the device's allocator, and there is none."""
    return _storage_over(clone(storage.host)) if storage.device == DEVICE else clone(storage)


def _bind(tensor, host):
    """Make a `tensor` on the device a view of the memory of `host`."""
    layout = host.storage_offset(), host.shape, host.stride()
    return _SET._handle.redispatch_boxed(
        _HOST_KERNEL, tensor, _storage_over(host.untyped_storage()), *layout
    )


def _on_device(value):
    if not isinstance(value, torch.Tensor):
        return type(value)(map(_on_device, value)) if isinstance(value, tuple | list) else value
    if value.dtype == torch.float64 and not STATE.has_float64:
        raise TypeError("This device has no float64.")
    return _bind(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def _on_host(value, strays, pairs):
    """`value` as a CPU kernel takes it. Tensors that were on the host already go in `strays`."""
    if isinstance(value, torch.Tensor):
        if value.is_cpu:
            strays.append(value)
            return value
        layout = value.storage_offset(), value.shape, value.stride()
        host = torch.empty(0, dtype=value.dtype, device=HOST)
        pairs.append((value, host.set_(value.untyped_storage().host, *layout)))
        return host
    if isinstance(value, tuple | list):
        return [each if type(each) in _PLAIN else _on_host(each, strays, pairs) for each in value]
    if isinstance(value, torch._C.Generator) and value._cdata not in _generators:
        raise RuntimeError("Expected a generator on the tensor's device, but it is on the CPU.")
    return HOST if isinstance(value, torch.device) else value


def _check(operator, name, is_pointwise, arguments, keywords, strays):
    """Refuse tensors that CUDA would not take from the host, and count what it would wait for."""
    written = keywords.get("out", arguments[0] if name.endswith("_") else None)
    waits = name in _WAITING or (name == "copy_" and bool(strays))
    if name in _INDEXING and not arguments[0].is_cpu:
        positions = [each for each in arguments[1] if each is not None]
        waits = any(each.is_cpu or each.dtype == torch.bool for each in positions)
        strays = [each for each in strays if each.ndim and all(each is not p for p in positions)]
    elif is_pointwise or name in _TAKES_HOST_SCALARS:
        strays = [each for each in strays if each.ndim or each is written]
    if strays and name != "copy_":
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operator}.")
    if waits and STATE.waits is not None:
        STATE.waits.append("upload" if name == "copy_" and not written.is_cpu else name)
    if name in _PRODUCTS and arguments[0].dtype == torch.float32:
        STATE.rounded_products += torch.backends.cuda.matmul.fp32_precision == "tf32"


def _run(operator, name, is_pointwise, is_mutable, tensor_places, *arguments, **keywords):
    strays, pairs = [], []
    hosts = [each if type(each) in _PLAIN else _on_host(each, strays, pairs) for each in arguments]
    options = keywords and {key: _on_host(each, strays, pairs) for key, each in keywords.items()}
    if strays or STATE.waits is not None or name in _PRODUCTS:
        _check(operator, name, is_pointwise, arguments, keywords, strays)

    # A scalar has become a Python number again, and may need another overload. The search for one
    # is slow, since torch prints the arguments of each that it rejects.
    lacks_tensor = is_pointwise and any(
        type(hosts[i]) in _PLAIN for i in tensor_places if i < len(hosts)
    )
    results = (operator.overloadpacket if lacks_tensor else operator._op)(*hosts, **options)
    if not is_mutable:
        return _on_device(results)
    for tensor, host in pairs:
        if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
            _bind(tensor, host)
    given = {id(host): tensor for tensor, host in pairs} | {id(each): each for each in strays}
    if isinstance(results, tuple):
        return tuple(given[id(each)] if id(each) in given else _on_device(each) for each in results)
    return given[id(results)] if id(results) in given else _on_device(results)


def _register(library):
    names = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    for full_name in [*names, "aten::copy_", "aten::convolution", "aten::convolution_backward"]:
        space, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        if space != "aten":
            continue
        operator = getattr(getattr(torch.ops.aten, name), overload or "default")
        if operator.is_view or name in ("set_", "is_set_to"):  # these touch no values
            kernel = partial(operator._handle.redispatch_boxed, _HOST_KERNEL)
        else:
            schema, is_pointwise = operator._schema, torch.Tag.pointwise in operator.tags
            places = [i for i, each in enumerate(schema.arguments) if "Tensor" in str(each.type)]
            kernel = partial(_run, operator, name, is_pointwise, schema.is_mutable, places)
        library.impl(operator, kernel, "PrivateUse1")


def _autocast(operator, *tensors):
    dtype = torch.get_autocast_dtype(DEVICE.type)
    with torch.autocast(DEVICE.type, enabled=False):
        return operator(
            *(t if t is None or t.dtype == torch.float64 else t.to(dtype) for t in tensors)
        )


def _apply(module, convert, recurse=True, apply=torch.nn.Module._apply):
    """Keep a lazy parameter lazy as it moves, which torch does only for devices that it knows."""
    for name, lazy in module._parameters.items():
        if torch.nn.parameter.is_lazy(lazy):
            device = convert(lazy.data).device
            module._parameters[name] = type(lazy)(lazy.requires_grad, device, lazy.dtype)
    return apply(module, convert, recurse)


# Kernels last as long as their library does.
_KERNELS, _FALLBACKS = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
_register(_KERNELS)
_FALLBACKS.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for _operator in (torch.ops.aten.linear.default, torch.ops.aten.matmul.default):
    _KERNELS.impl(_operator, partial(_autocast, _operator), "AutocastPrivateUse1")
torch.Generator, torch.UntypedStorage.clone = Generator, _clone_storage
torch.nn.Module._apply = _apply
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.autograd.set_multithreading_enabled(False)

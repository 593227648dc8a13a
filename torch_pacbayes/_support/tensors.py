"""Small tools on tensors that every layer shares: numerical limits, records, and random draws.

A *record* is a frozen dataclass whose fields are tensors, plain values, other records, or tuples of
those. The samplers' states and a fit's results are records.

Every random draw takes an explicit generator, so that a fit never touches torch's global stream.
"""

import typing
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

LEAST_PIVOT = 1e-11
"""The least share of a column's squared norm that its residual on other columns must keep. Below
this, a Gram matrix in float64 cannot tell the column from a combination of the others."""
FINEST_PIVOT = 1e-26
"""The same limit for a QR decomposition of the columns, which loses half as many digits."""
_CHUNK_ENTRIES = 2**20
Record = TypeVar("Record")
# Beyond this many standard deviations the normal distribution function underflows.
_FAR_TAIL = -35.0


def chunks(count: int, width: int) -> Iterator[slice]:
    """Yield slices that cover `count` rows, so that a (rows, `width`) temporary stays a few MB."""
    length = max(1, _CHUNK_ENTRIES // max(1, width))
    return (slice(start, start + length) for start in range(0, count, length))


def spaced(count: int, wanted: int, device: torch.device) -> Tensor:
    """Pick `wanted` evenly spaced indices into `count` items, in rising order from 0.

    If `wanted` is above `count`, each index is repeated about equally often.
    """
    return torch.arange(wanted, device=device) * count // wanted


def working_dtype(values: Tensor) -> torch.dtype:
    """Return the dtype to compute with `values` in: their own, or float32 if that is finer."""
    return torch.promote_types(values.dtype, torch.float32)


def shared_ranks(values: Tensor) -> Tensor:
    """Return the rank, from 1, of each of `values` (..., n) along the last dimension, in float64.

    Tied values share the mean of their ranks.
    """
    values = values.contiguous()
    ordered = sorted_last(values.detach().clone())
    twice = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)
    return (twice.double() + 1) / 2


def sorted_last(values: Tensor) -> Tensor:
    """Sort `values` along their last dimension, perhaps in place."""
    if not values.is_cpu or torch.compiler.is_compiling():
        return values.sort(-1).values
    values.numpy().sort()  # many times as fast as torch's sort
    return values


def map_tensors(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    """Return a copy of `record` with `function` applied to every tensor in it, at any depth."""
    value: Any = record
    if isinstance(value, Tensor):
        value = function(value)
    elif isinstance(value, tuple) and not (value and isinstance(value[0], str)):  # not of names
        value = tuple(map_tensors(function, item) for item in value)
    elif is_dataclass(value) and not isinstance(value, type):
        changes = {f.name: map_tensors(function, getattr(value, f.name)) for f in fields(value)}
        value = type(value)(**changes)
    return typing.cast(Record, value)


def once_each(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap `function` so that it runs once for each distinct tensor, and remembers its results.

    A tensor that occurs twice in a record is then still a single tensor after a `map_tensors`. The
    fits of several columns of y share their training rows in that way.
    """
    results: dict[tuple[object, ...], tuple[Tensor, Tensor]] = {}

    def remembering(values: Tensor) -> Tensor:
        if (key := view_of(values)) not in results:
            results[key] = values, function(values)  # holding `values` reserves its address
        return results[key][1]

    return remembering


def view_of(values: Tensor) -> tuple[object, ...]:
    """Return a key that two live tensors share only if they are one view of the same memory."""
    return values.data_ptr(), values.shape, values.stride(), values.dtype, values.device


def uniform(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw a tensor of this `shape` from the uniform law on [0, 1), typed and placed as `like`."""
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def normal(generator: Generator, like: Tensor, *shape: int) -> Tensor:
    """Draw a tensor of this `shape` from the standard normal law, typed and placed as `like`."""
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)


def gamma(generator: Generator, concentration: Tensor) -> Tensor:
    """Draw from Gamma(concentration, rate 1). The public `Gamma.sample` takes no generator."""
    return torch._standard_gamma(concentration, generator=generator)


def categorical(generator: Generator, logits: Tensor) -> Tensor:
    """Draw one index for each row of `logits` (rows, choices), as (rows, 1).

    Inverting the cumulative sum is several times faster than `multinomial`.
    """
    cumulative = logits.softmax(-1).cumsum_(-1)
    # A point in (0, total] never lands on a choice of probability zero.
    point = (1 - uniform(generator, cumulative, len(cumulative), 1)) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, point).clamp_max_(cumulative.shape[-1] - 1)


def log_normal_mass(center: Tensor, half_width: Tensor) -> Tensor:
    """Return the log of the mass that N(center, 1) puts on [−half_width, half_width]."""
    log_upper, log_ratio = _log_bounds(center.abs(), half_width)
    return log_upper + torch.log(-torch.expm1(log_ratio))


def truncated_normal(center: Tensor, half_width: Tensor, quantile: Tensor) -> Tensor:
    """Return the given `quantile` of N(center, 1) truncated to [−half_width, half_width].

    With a uniform `quantile` this is a draw from that law. It stays accurate when the interval lies
    far in a tail, where it inverts the tail's asymptotic form.
    """
    # Reflect so that the interval lies to the left, where the distribution function is accurate.
    reflected = center < 0
    distance = center.abs()
    quantile = torch.where(reflected, 1 - quantile, quantile)
    log_upper, log_ratio = _log_bounds(distance, half_width)
    log_share = torch.log(quantile + (1 - quantile) * log_ratio.exp())
    upper = half_width - distance
    offset = torch.where(
        upper > _FAR_TAIL,
        torch.special.ndtri((log_upper + log_share).exp().clamp(1e-300, 1 - 1e-16)),
        -(upper.square() - 2 * log_share).sqrt(),
    )
    value = (distance + offset).clamp(-half_width, half_width)
    return torch.where(reflected, -value, value)


def resample(probabilities: Tensor, count: int, generator: Generator) -> Tensor:
    """Pick `count` indices by their `probabilities`, by stratified resampling, in random order."""
    strata = torch.randperm(count, generator=generator, device=probabilities.device)
    positions = (strata + uniform(generator, probabilities, count)) / count
    return torch.searchsorted(probabilities.cumsum(0), positions).clamp_max(len(probabilities) - 1)


def _log_bounds(distance: Tensor, half_width: Tensor) -> tuple[Tensor, Tensor]:
    """Return log F(b) and log(F(a)/F(b)), where F is the distribution function of N(`distance`, 1).

    The interval is [a, b] = [−half_width, half_width].
    """
    log_upper = torch.special.log_ndtr(half_width - distance)
    return log_upper, torch.special.log_ndtr(-half_width - distance) - log_upper

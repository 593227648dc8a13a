"""What is recorded of the chains, a block of steps at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._model.risk import Draws
from .._model.target import Target
from .._support.tensors import map_tensors
from ._diagnostics import (
    Errors,
    relative_error,
    robust_rhat,
    squared_island_error,
    squared_standard_error,
)
from ._state import State, num_pinned, some_chains

_INCLUSION_PERIOD = 4
_SURE_LOGIT, _LEAST_LOGIT_VARIANCE = 5.0, 0.05


@dataclass(frozen=True)
class Block:
    """Consecutive steps of all C chains. Means are over the steps."""

    draws: Draws  # (C, length)
    inclusion: Tensor  # (chains at τ = 0, p); these chains come first
    island: Tensor  # (chains at τ = 0,)
    misfit: Tensor  # (C, m) the mean of y − E[Φθ | s]
    misfit_square: Tensor  # (C,) the mean of E[‖y − Φθ‖² | s]
    acceptance: Tensor  # (C, 2)
    ran_out_of_slots: bool  # a full chain could not grow, so the draws do not count
    effort: float = 1.0  # of the chains at τ = 0: their inclusion counts by the work behind it
    outlier_probability: Tensor | None = None  # (n,) over the free chains

    @property
    def length(self) -> int:
        return self.draws.spike_index.shape[1]

    def of_output(self, output: int, num_outputs: int) -> "Block":
        """One output of each of a classifier's chains."""
        return map_tensors(lambda values: values[output::num_outputs], self)


def record_block(
    target: Target,
    state: State,
    length: int,
    step: Callable[[Target, State], tuple[Target, State]],
    estimate_inclusion: Callable[[Target, State], Tensor] | None,
) -> tuple[Target, State, Block]:
    """Take `length` steps. A step returns the target too, since it may draw a new batch."""
    first_free = num_pinned(target, len(state.spike_index))
    at_zero = slice(first_free or None)
    steps, inclusions, outliers = [], [], []
    for count in range(length):
        target, state = step(target, state)
        steps.append((state.draws, state.accepted))
        if estimate_inclusion and (count % _INCLUSION_PERIOD == 0 or state.is_sweeping):
            inclusions.append(estimate_inclusion(*some_chains(target, state, at_zero)))
        if state.latents:
            outliers.append(state.latents.outlier_probability[first_free:].mean(0))

    draws = _joined(target, [each[:, None] for each, _ in steps], dim=1)
    if target.num_outputs > 1:
        draws = draws.centered(target.risk, target.num_outputs)
    misfit, spread = _misfit_and_spread(target, draws)
    largest = int((draws.index != target.risk.num_features).sum(2).max())
    block = Block(
        draws=draws,
        inclusion=torch.stack(inclusions).mean(0) if inclusions else misfit.new_empty(0),
        island=state.tuning.island[at_zero],
        misfit=misfit.mean(1),
        misfit_square=(misfit.square().sum(2) + spread).mean(1),
        acceptance=torch.stack([accepted for _, accepted in steps], dim=1).mean(1),
        ran_out_of_slots=draws.index.shape[2] - 1 == largest < target.prior.max_size,
        effort=float(state.tuning.effort[0]),
        outlier_probability=torch.stack(outliers).mean(0) if outliers else None,
    )
    return target, state, block


def _misfit_and_spread(target: Target, draws: Draws) -> tuple[Tensor, Tensor | float]:
    """The fitted values of `draws` (chain, draw), and their variance once a draw is given.

    Those of a classifier are probabilities, since a logit far from zero hardly matters.
    """
    if target.cross_entropy:
        return target.cross_entropy.watched(draws.coordinates()), 0.0
    flat = draws.flat()
    risk = target.risk if flat.y is None else target.risk.with_y(flat.y)
    misfit = risk.misfit(flat.index, flat.slab, flat.spike_index)
    if flat.y is not None:  # the constant in that is y, which now differs between the draws
        misfit = misfit - flat.y
    return misfit.unflatten(0, draws.spike_index.shape), target.hidden_spread(draws)


def counts(values: Tensor, count: int) -> Tensor:
    """How often each of 0 … `count` − 1 is among each chain's `values` (C, ...), as (C, count)."""
    ones = torch.ones_like(values.flatten(1), dtype=torch.float32)
    return ones.new_zeros(len(values), count).scatter_add_(1, values.flatten(1), ones)


def pooled(target: Target, blocks: list[Block]) -> Block:
    """The blocks of several groups of chains as one. No two groups share an island."""
    if len(blocks) == 1:
        return blocks[0]
    island = blocks[0].island
    chains = [torch.arange(len(block.misfit), device=island.device) for block in blocks]
    is_free = torch.cat([c >= len(block.island) for c, block in zip(chains, blocks, strict=True)])
    order = is_free.byte().argsort(stable=True)
    for block in blocks[1:]:
        island = torch.cat([island, block.island + island[-1] + 1])

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(block, name) for block in blocks])

    return Block(
        draws=_joined(target, [block.draws for block in blocks], dim=0)[order],
        inclusion=joined("inclusion"),
        island=island,
        misfit=joined("misfit")[order],
        misfit_square=joined("misfit_square")[order],
        acceptance=joined("acceptance")[order],
        ran_out_of_slots=any(block.ran_out_of_slots for block in blocks),
        effort=blocks[0].effort,
    )


class Trace:
    """The blocks that count. The pinned chains give inclusion, and the free ones all else."""

    def __init__(self, target: Target, blocks: Iterable[Block] = ()) -> None:
        self._target, self.blocks = target, list(blocks)

    def outputs(self) -> list["Trace"]:
        """The trace of each of the target's outputs. All else here takes a trace of one."""
        if (count := self._target.num_outputs) == 1:
            return [self]
        parts = ([block.of_output(k, count) for block in self.blocks] for k in range(count))
        return [Trace(self._target, blocks) for blocks in parts]

    def keep_last(self, num_steps: int) -> None:
        """Drop the oldest blocks that are not needed to cover `num_steps`."""
        surplus = sum(block.length for block in self.blocks) - num_steps
        while surplus >= self.blocks[0].length:
            surplus -= self.blocks.pop(0).length

    def free_draws(self) -> Draws:
        return self._draws(self._free)

    def draws_at_zero(self) -> Draws:
        return self._draws(slice(self._free.start or None))

    def _draws(self, chains: slice) -> Draws:
        """The draws of some `chains`, as (chain, draw), in as few slots as hold them."""
        draws = _joined(self._target, [block.draws[chains] for block in self.blocks], dim=1)
        index, order = draws.index.sort(2)
        used = max(1, int((index != self._target.risk.num_features).sum(2).max()))
        return replace(
            draws, index=index[:, :, :used], slab=draws.slab.gather(2, order[:, :, :used])
        )

    def inclusion(self) -> Tensor:
        return _mean(self.blocks, "inclusion").mean(0).clamp(0, 1)

    def outlier_probability(self) -> Tensor | None:
        if self.blocks[0].outlier_probability is None:
            return None
        return _mean(self.blocks, "outlier_probability")

    def free_frequencies(self) -> Tensor:
        """The share of each free chain's draws that hold each feature, as (chains, p)."""
        index = self.free_draws().index
        return counts(index, self._target.risk.num_features + 1)[:, :-1] / index.shape[1]

    def half_means(self, name: str) -> Tensor:
        """The mean of a field of `Block` over each half of the trace, as (2, chains, ...)."""
        middle = len(self.blocks) // 2
        return torch.stack([_mean(self.blocks[:middle], name), _mean(self.blocks[middle:], name)])

    def errors(self) -> Errors:
        inclusion, misfit, square = map(self.half_means, ("inclusion", "misfit", "misfit_square"))
        misfit, square = misfit[:, self._free], square[:, self._free]
        variance = square.mean() - misfit.mean((0, 1)).square().sum()
        island = self.blocks[0].island
        squared_error = squared_standard_error(inclusion[..., None])
        squared_error = squared_error.maximum(squared_island_error(inclusion.mean(0), island))
        return Errors(
            fit_error=relative_error(squared_standard_error(misfit[:, :, None])[0], variance),
            inclusion_error=float(pad(squared_error, (0, 1)).max().sqrt()),
        )

    def prediction_rhat(self, target: Target) -> float:
        """The largest R-hat of any fitted value, or of a classifier's logits, in the free chains.

        A difference well under the noise does not count, nor does one between logits so far from
        zero that both are all but certain. `target` is the run's latest, which has any batch.
        """
        draws = self.free_draws()
        if entropy := target.cross_entropy:
            logits = entropy.watched_logits(draws.coordinates())
            return robust_rhat(logits.clamp(-_SURE_LOGIT, _SURE_LOGIT), _LEAST_LOGIT_VARIANCE)
        return robust_rhat(_misfit_and_spread(target, draws)[0], 1 / draws.precision.median())

    @property
    def _free(self) -> slice:
        return slice(len(self.blocks[0].island) if self._target.has_spike else 0, None)


def _joined(target: Target, parts: list[Draws], dim: int) -> Draws:
    """Draws (chain, draw) side by side, padded to the same number of slots."""
    slots = max(part.index.shape[2] for part in parts)

    def padded(values: Tensor, filler: int) -> Tensor:
        return pad(values, (0, slots - values.shape[2]), value=filler)

    def joined(name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else torch.cat(values, dim)

    return Draws(
        torch.cat([padded(part.index, target.risk.num_features) for part in parts], dim),
        torch.cat([padded(part.slab, 0) for part in parts], dim),
        *map(joined, ("precision", "spike_index", "y", "flat_fits")),
    )


def _mean(blocks: list[Block], name: str) -> Tensor:
    total = torch.zeros_like(getattr(blocks[0], name), dtype=torch.float64)
    amounts = [block.length * (block.effort if name == "inclusion" else 1) for block in blocks]
    for block, amount in zip(blocks, amounts, strict=True):
        total.add_(getattr(block, name), alpha=amount)
    return total / sum(amounts)

"""The record of a run, a block of steps at a time, and the estimates that are made from it.

A `Block` holds the draws of C chains over a few steps, and the means that the diagnostics need. A
`Trace` is the list of the blocks that count, from after the warm-up. The `target` is the posterior
density that the chains sample.

τ is the scale of the small Gaussian effect that every feature may have (the *spike*). If τ can be
above 0, the first half of the chains are *pinned* to a τ of 0 or near it and give the inclusion
probabilities, and the other, *free*, chains give the draws and the fitted values. If it cannot, all
chains give both. The chains that give the inclusion are dealt into *islands*, which take no
proposals from one another.

`Draws` has `index` and `slab` (chain, draw, slots), which hold each draw's active features and
their coefficients, and `precision` and `spike_index` (chain, draw), which give its noise precision
and its τ. An empty *slot* has the index p, the number of features, and the value 0.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._model.risk import Draws
from .._model.target import Target
from ._diagnostics import Errors, fit_error, inclusion_error, robust_rhat
from ._state import State, some_chains, sorted_slots, with_slots

_INCLUSION_PERIOD = 4  # steps between estimates of the inclusion, each of which scores all features


@dataclass(frozen=True)
class Block:
    """Consecutive steps of all C chains. Means are over the steps."""

    draws: Draws  # (C, length)
    inclusion: Tensor  # (pinned chains, p) estimated probabilities; these chains come first
    island: Tensor  # (pinned chains,)
    # (C, rows) The mean of the target's `fitted_values`, of which only the spread is used. They are
    # a classifier's probabilities, or a regression's predictions up to their sign and a constant.
    fitted: Tensor
    fitted_square: Tensor  # (C,) the mean of their sum of squares, plus their variance in a draw
    # (C, 2) The mean acceptance probabilities of the two moves whose step sizes are tuned.
    acceptance: Tensor
    # Whether the slots, and not the prior, kept some chain from growing, so that the draws do not
    # count. A chain always keeps one slot empty, so it is full with one feature fewer than slots.
    ran_out_of_slots: bool
    # The work that the pinned chains did in each step, as a multiple of the least. A block with
    # more work has a more precise inclusion, which gets that much more weight in the trace's mean.
    effort: float = 1.0
    outlier_probability: Tensor | None = None  # (n,) over the free chains

    @property
    def length(self) -> int:
        """The number of steps in the block."""
        return self.draws.spike_index.shape[1]


def record_block(
    target: Target,
    state: State,
    length: int,
    step: Callable[[Target, State], tuple[Target, State]],
    estimate_inclusion: Callable[[Any, State], Tensor] | None,
) -> tuple[Target, State, Block]:
    """Take `length` steps, and return the last target, the last state and the block's record.

    A `step` returns the target too, since it may draw a new batch of rows or new latent variables.
    `estimate_inclusion` is called on the pinned chains, at every few steps, or at each one if the
    state `has_extra_jumps`, which means that its steps change the active features more. If
    `estimate_inclusion` is None, the block's inclusion is left empty.
    """
    first_free = target.num_pinned(len(state.spike_index))
    at_zero = slice(first_free or None)
    steps, inclusions, outliers = [], [], []
    for count in range(length):
        target, state = step(target, state)
        steps.append((state.draws, state.accepted))
        if estimate_inclusion and (count % _INCLUSION_PERIOD == 0 or state.has_extra_jumps):
            inclusions.append(estimate_inclusion(*some_chains(target, state, at_zero)))
        if state.latents:
            outliers.append(state.latents.outlier_probability[first_free:].mean(0))

    draws = _joined(target, [each[:, None] for each, _ in steps], dim=1)
    fitted, spread = target.fitted_values(draws)
    largest = int((draws.index != target.num_features).sum(2).max())
    block = Block(
        draws=draws,
        inclusion=torch.stack(inclusions).mean(0) if inclusions else fitted.new_empty(0),
        island=state.tuning.island[at_zero],
        fitted=fitted.mean(1),
        fitted_square=(fitted.square().sum(2) + spread).mean(1),
        acceptance=torch.stack([accepted for _, accepted in steps], dim=1).mean(1),
        ran_out_of_slots=draws.index.shape[2] - 1 == largest < target.prior.max_size,
        effort=float(state.tuning.effort[0]),
        outlier_probability=torch.stack(outliers).mean(0) if outliers else None,
    )
    return target, state, block


def block_frequencies(target: Target, state: State, block: Block) -> Tensor:
    """Return the share (C, p) of a `block`, which ended in `state`, that each feature was active.

    The numba backend changes the active features hundreds of times in a step. For each step it adds
    to the state's `occupancy` the share of that step in which a feature was active, so the
    occupancy is in steps. Where that is empty, the share is counted from the draws, one for each
    step.
    """
    if state.occupancy.numel():
        return state.occupancy / block.length
    return counts(block.draws.index, target.num_features + 1)[:, :-1] / block.length


def pooled(target: Target, blocks: list[Block]) -> Block:
    """Join the blocks that several processes took side by side into one block of all their chains.

    The pinned chains come first again, and no two processes share an island. There is no
    `outlier_probability` to join, since a likelihood with outliers is refused on several processes.
    """
    if len(blocks) == 1:
        return blocks[0]
    island = blocks[0].island
    is_free = [chain >= len(block.island) for block in blocks for chain in range(len(block.fitted))]
    order = island.new_tensor(is_free).argsort(stable=True)
    for block in blocks[1:]:
        island = torch.cat([island, block.island + island[-1] + 1])

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(block, name) for block in blocks])

    return Block(
        draws=_joined(target, [block.draws for block in blocks], dim=0)[order],
        inclusion=joined("inclusion"),
        island=island,
        fitted=joined("fitted")[order],
        fitted_square=joined("fitted_square")[order],
        acceptance=joined("acceptance")[order],
        ran_out_of_slots=any(block.ran_out_of_slots for block in blocks),
        effort=blocks[0].effort,
    )


class Trace:
    """The blocks that count toward the result, oldest first."""

    def __init__(self, target: Target, blocks: Iterable[Block] = ()) -> None:
        self.target, self.blocks = target, list(blocks)

    def keep_last(self, num_steps: int) -> None:
        """Drop the oldest blocks that are not needed to cover `num_steps`."""
        surplus = sum(block.length for block in self.blocks) - num_steps
        while surplus >= self.blocks[0].length:
            surplus -= self.blocks.pop(0).length

    def free_draws(self) -> Draws:
        """Return the draws (chain, draw) of the chains that are free to take any τ."""
        return self._draws(self._free)

    def pinned_draws(self) -> Draws:
        """Return the draws (chain, draw) of the pinned chains."""
        return self._draws(slice(self._free.start or None))

    def _draws(self, chains: slice) -> Draws:
        """Join the draws of some `chains`, as (chain, draw), in as few slots as hold them."""
        draws = _joined(self.target, [block.draws[chains] for block in self.blocks], dim=1)
        used = max(1, int((draws.index != self.target.num_features).sum(2).max()))
        return with_slots(self.target, sorted_slots(draws), used)

    def inclusion(self) -> Tensor:
        """Estimate each feature's inclusion probability, as (p,)."""
        return _mean(self.blocks, "inclusion").mean(0).clamp(0, 1)

    def outlier_probability(self) -> Tensor | None:
        """Estimate each row's probability (n,) of being an outlier, if the likelihood has any."""
        if self.blocks[0].outlier_probability is None:
            return None
        return _mean(self.blocks, "outlier_probability")

    def free_frequencies(self) -> Tensor:
        """Return the share of each free chain's draws that hold each feature, as (chains, p)."""
        index = self.free_draws().index
        return counts(index, self.target.num_features + 1)[:, :-1] / index.shape[1]

    def half_means(self, name: str) -> Tensor:
        """Average the blocks' field `name` over each half of the trace, as (2, chains, ...).

        The halves have about as many blocks each, and need not have as many steps.
        """
        middle = len(self.blocks) // 2
        return torch.stack([_mean(self.blocks[:middle], name), _mean(self.blocks[middle:], name)])

    def errors(self) -> Errors:
        """Estimate the Monte Carlo errors from the spread between the chains and their halves.

        The fit error is that of the free chains' mean fitted values, as a share of their posterior
        standard deviation. The inclusion error is the largest standard error of a probability.
        """
        inclusion, fitted, square = map(self.half_means, ("inclusion", "fitted", "fitted_square"))
        return Errors(
            fit_error(fitted[:, self._free], square[:, self._free]),
            inclusion_error(inclusion, self.blocks[0].island),
        )

    def prediction_rhat(self, target: Target) -> float:
        """Return the largest R-hat, over the free chains, of any of the target's predictions.

        Pass the run's latest `target`. SGLD compares predictions on its first batch of rows, and
        the trace's own target dates from before that batch was drawn.
        """
        return robust_rhat(*target.compared_predictions(self.free_draws()))

    @property
    def _free(self) -> slice:
        """The slice of the chains that are not pinned, or of all if there is no spike."""
        return slice(len(self.blocks[0].island) if self.target.num_pinned(2) else 0, None)


def counts(values: Tensor, count: int) -> Tensor:
    """Count each of 0 … `count` − 1 among each chain's `values` (C, ...), as float32 (C, count)."""
    ones = torch.ones_like(values.flatten(1), dtype=torch.float32)
    return ones.new_zeros(len(values), count).scatter_add_(1, values.flatten(1), ones)


def _joined(target: Target, parts: list[Draws], dim: int) -> Draws:
    """Concatenate draws (chain, draw) along `dim`, padded to the same number of slots."""
    slots = max(part.index.shape[2] for part in parts)
    fields = zip(*(vars(with_slots(target, part, slots)).values() for part in parts), strict=True)
    joined: list[Any] = [None if each[0] is None else torch.cat(each, dim) for each in fields]
    return Draws(*joined)


def _mean(blocks: list[Block], name: str) -> Tensor:
    """Average the field `name` over the steps of `blocks`. Inclusion is weighted by effort too."""
    total = torch.zeros_like(getattr(blocks[0], name), dtype=torch.float64)
    amounts = [block.length * (block.effort if name == "inclusion" else 1) for block in blocks]
    for block, amount in zip(blocks, amounts, strict=True):
        total.add_(getattr(block, name), alpha=amount)
    return total / sum(amounts)

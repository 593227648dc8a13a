"""What is recorded of the chains, a block of steps at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.draws import Draws
from .._core.records import map_tensors
from .._core.target import Target
from ._errors import Errors, relative_error, squared_island_error, squared_standard_error
from ._state import State, islands, num_pinned

_INCLUSION_PERIOD = 4


@dataclass(frozen=True)
class Block:
    """Consecutive steps of all C chains. Means are over the steps."""

    draws: Draws  # (C, length)
    inclusion: Tensor  # (chains at τ = 0, p)
    misfit: Tensor  # (C, m) the mean of y − E[Φθ | s]
    misfit_square: Tensor  # (C,) the mean of E[‖y − Φθ‖² | s]
    acceptance: Tensor  # (C, 2)
    ran_out_of_slots: bool  # a full chain could not grow, so the draws do not count

    @property
    def length(self) -> int:
        return self.draws.level.shape[1]


def record_block(
    target: Target,
    state: State,
    length: int,
    step: Callable[[Target, State], tuple[Target, State]],
    estimate_inclusion: Callable[[Target, State], Tensor],
) -> tuple[Target, State, Block]:
    """Take `length` steps. A step returns the target too, since it may draw a new batch."""
    at_zero = slice(num_pinned(target, len(state.level)) or None)
    states, inclusions = [], []
    for count in range(length):
        target, state = step(target, state)
        states.append(state)
        if count % _INCLUSION_PERIOD == 0 or state.is_sweeping:
            pinned = map_tensors(lambda values: values[at_zero], state)
            inclusions.append(estimate_inclusion(target, pinned))

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(each, name) for each in states], dim=1)

    draws = Draws(*map(stacked, ("index", "slab", "precision", "level")))
    risk, flat = target.risk, draws.flat()
    misfit = risk.misfit(flat.index, flat.slab, flat.level).unflatten(0, draws.level.shape)
    largest = int((draws.index != risk.num_features).sum(2).max())
    return (
        target,
        state,
        Block(
            draws=draws,
            inclusion=torch.stack(inclusions).mean(0),
            misfit=misfit.mean(1),
            misfit_square=(misfit.square().sum(2) + target.hidden_spread(draws)).mean(1),
            acceptance=stacked("accepted").mean(1),
            ran_out_of_slots=state.index.shape[1] - 1 == largest < target.prior.max_size,
        ),
    )


class Trace:
    """The blocks that count. The pinned chains give inclusion, and the free ones all else."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._blocks: list[Block] = []

    def append(self, block: Block) -> None:
        self._blocks.append(block)

    def keep_last(self, num_steps: int) -> None:
        """Drop the oldest blocks that are not needed to cover `num_steps`."""
        surplus = sum(block.length for block in self._blocks) - num_steps
        while surplus >= self._blocks[0].length:
            surplus -= self._blocks.pop(0).length

    def free_draws(self) -> Draws:
        return self._draws(self._free)

    def draws_at_zero(self) -> Draws:
        return self._draws(slice(self._free.start or None))

    def _draws(self, chains: slice) -> Draws:
        """As (chain, draw), in as few slots as hold them."""
        nothing = self._target.risk.num_features
        parts = [block.draws[chains] for block in self._blocks]
        slots = max(part.index.shape[2] for part in parts)

        def joined(tensors: list[Tensor], filler: int) -> Tensor:
            return torch.cat([pad(t, (0, slots - t.shape[2]), value=filler) for t in tensors], 1)

        index, order = joined([part.index for part in parts], nothing).sort(2)
        slab = joined([part.slab for part in parts], 0).gather(2, order)
        used = max(1, int((index != nothing).sum(2).max()))
        return Draws(
            index[:, :, :used],
            slab[:, :, :used],
            torch.cat([part.precision for part in parts], 1),
            torch.cat([part.level for part in parts], 1),
        )

    def inclusion(self) -> Tensor:
        return _mean(self._blocks, "inclusion").mean(0).clamp(0, 1)

    def errors(self) -> Errors:
        middle = len(self._blocks) // 2
        halves = self._blocks[:middle], self._blocks[middle:]
        inclusion, misfit, square = (
            torch.stack([_mean(half, name) for half in halves])
            for name in ("inclusion", "misfit", "misfit_square")
        )
        misfit, square = misfit[:, self._free], square[:, self._free]
        variance = square.mean() - misfit.mean((0, 1)).square().sum()
        island = islands(self._target, len(self._blocks[0].misfit), inclusion.device)
        squared_error = squared_standard_error(inclusion[..., None])
        squared_error = squared_error.maximum(squared_island_error(inclusion.mean(0), island))
        return Errors(
            fit_error=relative_error(squared_standard_error(misfit[:, :, None])[0], variance),
            inclusion_error=float(squared_error.max().sqrt()),
        )

    @property
    def _free(self) -> slice:
        return slice(num_pinned(self._target, len(self._blocks[0].misfit)), None)


def _mean(blocks: list[Block], name: str) -> Tensor:
    total = torch.zeros_like(getattr(blocks[0], name), dtype=torch.float64)
    for block in blocks:
        total.add_(getattr(block, name), alpha=block.length)
    return total / sum(block.length for block in blocks)

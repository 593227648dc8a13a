"""A fitted model seen by its inputs: which of them lead, and the curve of each."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import torch
from torch import Tensor

from .._inputs.encoding import inputs_of_columns
from .._posterior.importance import Curve, GroupEffects, background_of, effects_at
from .._support.messages import suggestions
from .._support.tensors import spaced
from ..dictionaries._blocks import evaluate_rows, evaluating, has_body
from ..dictionaries._structure import origins
from .aggregator import Aggregator, checked_fit

_NUM_VALUES, _FEW_VALUES, _ROWS_SWAYED = 40, 20, 64
_REFUSAL = (
    "A curve needs rows with the inputs in new combinations, and the dictionary does not take "
    "those: {}. Use plots.coefficients."
)


class NoCurve(ValueError):
    """The error that a model cannot give a curve, which a report then does without."""


class InputEffects:
    """The effects of a model's inputs on one of its responses."""

    def __init__(self, model: Aggregator, response: int) -> None:
        fitted = checked_fit(model)
        if model.dictionary is not None and fitted.summary.background is None:
            raise NoCurve(
                "Curves through a dictionary need rows of an x that is a table of numbers, and "
                "this fit holds none. Fit it again on such a table, or use plots.coefficients."
            )
        self._model, self._summary, self._response = model, fitted.summary, response
        self._background = fitted.summary.background or background_of(fitted.summary)
        self._mean = fitted.summary.mean()[response]
        self._inclusion = fitted.summary.inclusion()[response]
        names, encoder = fitted.layout.input_names, fitted.layout.encoder
        self._categories = encoder["shares"] if encoder else {}
        self._inputs = inputs_of_columns(names, len(self._background.low), encoder)
        self._columns: dict[str, list[int]] = {}
        for column, name in enumerate(self._inputs):
            self._columns.setdefault(name, []).append(column)

    def name_of(self, wanted: object) -> str:
        """The input that a user means by a name or a position."""
        names = list(self._columns)
        if isinstance(wanted, Integral) and -len(names) <= int(wanted) < len(names):
            return names[int(wanted)]
        if str(wanted) in self._columns:
            return str(wanted)
        raise ValueError(
            f"There is no input {wanted!r}. Give an index below {len(names)}, or a name such as "
            f"{suggestions(str(wanted), names)}."
        )

    def leading(self, most_ranked: float = math.inf) -> Iterator[tuple[str, int]]:
        """Each input, and the first group that it has a part in, from the most important group.

        To rank the inputs of one group takes a pass through the dictionary for each.
        """
        groups, inputs, seen = GroupEffects(self._summary), self._inputs_of_groups(), set[str]()
        for group in groups.importance[self._response].argsort(descending=True, stable=True):
            names = inputs[group] - seen
            seen |= names
            if len(names) > most_ranked and self._model.dictionary is not None:
                raise NoCurve(
                    f"The dictionary mixes {len(names)} inputs, which are too many to rank here. "
                    "Name one in plots.effects."
                )
            ordered = sorted(names)
            if len(ordered) > 1:
                ordered.sort(key=self._sway, reverse=True)
            yield from ((name, int(group)) for name in ordered)

    def by_input(self) -> dict[str, tuple[float, float]]:
        """The size of each input's effect, and its inclusion probability.

        An input that is a feature by itself has that feature's coefficient and inclusion. For any
        other the size is the standard deviation of its part of the prediction, and the inclusion
        is that of the likeliest group that it has a part in.
        """
        groups, inputs = GroupEffects(self._summary), self._inputs_of_groups()
        figures = groups.importance[self._response], groups.inclusion[self._response]
        found, mixed = dict.fromkeys(self._columns, (0.0, 0.0)), set[str]()
        for names, size, chance in zip(inputs, *map(Tensor.tolist, figures), strict=True):
            found |= {n: (math.hypot(found[n][0], size), max(found[n][1], chance)) for n in names}
            mixed |= (
                names if len(names) > (1 if getattr(self._model, "groups", None) else 2) else set()
            )
        if self._model.dictionary is None:
            return {name: self._of_columns(name, chance) for name, (_, chance) in found.items()}
        # Such a group does not tell its inputs apart. Each swap has twice the part's variance.
        count = 2 * len(self._background.rows[:_ROWS_SWAYED])
        return found | {name: (self._sway(name) / count**0.5, found[name][1]) for name in mixed}

    def _of_columns(self, name: str, of_group: float) -> tuple[float, float]:
        """The figures of `by_input` without a dictionary, given the inclusion of the group."""
        columns = self._columns[name]
        slopes, shares = self._mean[columns], self._summary.groups.means[columns]
        spread = (shares @ (slopes - shares @ slopes).square()).sqrt()
        chance = min(of_group, float(self._inclusion[columns].sum()))
        return float(spread if len(columns) > 1 else slopes[0]), chance

    def _inputs_of_groups(self) -> list[set[str]]:
        """The inputs that each group's features are made of: all, where that is not known."""
        index, rows = self._summary.groups.index.tolist(), self._background.rows
        with self._evaluating():
            found = origins(self._model.dictionary, self._typed(rows[:2]), len(self._inputs))
        if found is None or len(found) != len(index):
            found = [""] * len(index)
        inputs = [set[str]() for _ in range(max(index) + 1)]
        for group, origin in set(zip(index, found, strict=True)):
            columns = range(len(self._inputs)) if isinstance(origin, str) else origin
            inputs[group].update(self._inputs[column] for column in columns)
        return inputs

    def curve(self, name: str, level: float) -> Curve:
        columns, background = self._columns[name], self._background
        categories = list(self._categories[name]) if name in self._categories else None
        if categories is None:
            values = self._values(columns[0])
            settings = values[:, None]
        else:  # two categories have one indicator, which is that of the second
            values = torch.arange(len(categories), device="cpu")
            settings = torch.eye(len(categories), device="cpu")[:, -len(columns) :]
        place = background, columns, settings.to(background.rows)
        found = effects_at(self._summary, self._response, self._features, *place, level)
        return Curve(values, categories, *found.cpu())

    def _values(self, column: int) -> Tensor:
        """Where to draw a number's curve: evenly, and where its rows are, but at no odd value."""
        low, high, rows = (each[..., column].cpu() for each in vars(self._background).values())
        if self._model.dictionary is None:  # a line, whose band narrows to nothing at the mean
            return torch.stack([low, rows.mean(), high])
        seen = torch.cat([rows, low[None], high[None]]).unique()
        if len(seen) <= _FEW_VALUES:
            return seen
        even = torch.linspace(float(low), float(high), _NUM_VALUES, dtype=low.dtype, device="cpu")
        even = even.round() if torch.equal(seen, seen.round()) else even
        return torch.cat([even, seen[spaced(len(seen), _NUM_VALUES, seen.device)]]).unique()

    def _sway(self, name: str) -> float:
        """How far the prediction moves when an input takes its value from another row."""
        rows, columns = self._background.rows[:_ROWS_SWAYED], self._columns[name]
        if self._model.dictionary is None:
            return float((self._mean[columns] * (rows[1, columns] - rows[0, columns])).norm())
        changed = rows.clone()
        changed[:, columns] = rows[:, columns].roll(1, 0)
        before, after = self._features(torch.cat([rows, changed])).double().chunk(2)
        return float(((after - before) @ self._mean).norm())

    def _features(self, rows: Tensor) -> Tensor:
        with self._evaluating():
            features = evaluate_rows(self._model.dictionary, self._typed(rows))
        if not features.isfinite().all():
            raise NoCurve(_REFUSAL.format("its output is not finite"))
        return features

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Eval mode, in which a user's module may raise anything at rows that never occurred."""
        try:
            with evaluating(self._model, self._background.rows.device):
                yield
        except Exception as error:
            if not has_body(self._model.dictionary):
                raise
            raise NoCurve(_REFUSAL.format(f"it raises {type(error).__name__}")) from error

    def _typed(self, rows: Tensor) -> Tensor:
        """The rows in the fit's precision, which a module of the user's may need."""
        return rows if self._summary.is_double else rows.float()

"""A fitted model seen by its inputs: which of them lead, and the curve of each.

An *input* is what the user's table has. It becomes one *column* of x, or for categories an
indicator column each (two categories need only one).

The model's *dictionary* is the module φ that makes *features* of the
columns. Without one, the columns are the features. Features are reported in *groups*, which by
default hold those that are made of the same inputs.

A group's *importance* is the standard deviation, over the training rows, of its part of the
prediction. Its *inclusion* is the posterior probability that any of its features has an effect.

An input's curve is its partial dependence: how the prediction changes with that input, averaged
over the *background*, a small sample of the other inputs' values that the fit has kept.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import torch
from torch import Tensor

from .._design.rows import Background
from .._inputs.encoding import inputs_of_columns
from .._posterior.importance import Curve, GroupEffects
from .._support.messages import suggestions
from .._support.tensors import chunks, spaced
from ..dictionaries._blocks import evaluate_rows, evaluating, has_body
from ..dictionaries._structure import origins
from .aggregator import Aggregator, checked_fit

_NUM_VALUES = 40  # a curve has this many evenly spaced values, and as many of the input's own
_FEW_VALUES = 20  # an input with no more distinct values than this is drawn at those alone
_ROWS_SWAYED = 64  # the rows of the background that serve to rank inputs
_REFUSAL = (
    "A curve needs rows with the inputs in new combinations, and the dictionary does not take "
    "those: {}. Use plots.coefficients."
)


class NoCurve(ValueError):
    """The error that a model cannot give a curve, which a report then does without."""


class InputEffects:
    """The effects of a fitted model's inputs on one of its responses (columns of y)."""

    def __init__(self, model: Aggregator, response: int) -> None:
        fitted = checked_fit(model)
        summary, encoder = fitted.summary, fitted.layout.encoder
        if model.dictionary is not None and summary.background is None:
            raise NoCurve(
                "Curves through a dictionary need rows of an x that is a table of numbers, and "
                "this fit holds none. Fit it again on such a table, or use plots.coefficients."
            )
        self._model, self._summary, self._response = model, summary, response
        self._mean = summary.mean()[response]  # (p,) the mean coefficients, in the user's units
        # Without a dictionary no background is kept. The model is then linear in its columns, so
        # two rows serve, if they have each feature's training mean and standard deviation (p,).
        means, spreads = summary.groups.means, summary.groups.spreads
        rows = torch.stack([means - spreads, means + spreads])
        linear = Background(summary.features.low, summary.features.high, rows)
        self._background = summary.background or linear
        # For each input of categories, the encoder has each category's share of the training rows.
        shares = encoder["shares"] if encoder else {}
        self._categories = {
            k: v for k, v in shares.items() if encoder and k not in encoder["effects"]
        }
        # The inputs that became dates' parts or levels' effects, and so have no slope of their own.
        self._derived = {*encoder["dates"], *encoder["effects"]} if encoder else set()
        # The input of each column, and the columns of each input.
        width = len(self._background.low)
        self._inputs = inputs_of_columns(fitted.layout.input_names, width, encoder)
        self._columns: dict[str, list[int]] = {}
        for column, name in enumerate(self._inputs):
            self._columns.setdefault(name, []).append(column)

    def name_of(self, wanted: object) -> str:
        """Return the name of the input that a user means by a name or a position."""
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
        """Yield each input and the most important group that it has a part in, best group first.

        Inputs that share that group are ranked by how far each moves the prediction. With a
        dictionary that takes a pass through it for each input, so a group with more than
        `most_ranked` inputs that have not been yielded yet raises `NoCurve`.
        """
        groups, inputs, seen = GroupEffects(self._summary), self._inputs_of_groups(), set[str]()
        for group in groups.importance[self._response].argsort(descending=True, stable=True):
            names = sorted(inputs[group] - seen)
            seen.update(names)
            if len(names) > most_ranked and self._model.dictionary is not None:
                raise NoCurve(
                    f"The dictionary mixes {len(names)} inputs, which are too many to rank here. "
                    "Name one in plots.effects."
                )
            if len(names) > 1:
                names.sort(key=self._sway, reverse=True)
            yield from ((name, int(group)) for name in names)

    def by_input(self) -> dict[str, tuple[float, float]]:
        """Return the size of each input's effect and its inclusion probability, under its name.

        With no dictionary, an input of a single column has that column's coefficient and inclusion.
        For any other input the size estimates the standard deviation of its part of the prediction.
        With a dictionary that is the root sum of squares of its groups' importances, which neglects
        their covariance, and credits a product of two inputs to both. Its inclusion is that of the
        likeliest group that it has a part in, and with no dictionary is at most the sum of its own
        columns' inclusions.
        """
        groups, inputs = GroupEffects(self._summary), self._inputs_of_groups()
        sizes, chances = groups.importance[self._response], groups.inclusion[self._response]
        found = dict.fromkeys(self._columns, (0.0, 0.0))
        for names, size, chance in zip(inputs, sizes.tolist(), chances.tolist(), strict=True):
            found |= {n: (math.hypot(found[n][0], size), max(found[n][1], chance)) for n in names}
        if self._model.dictionary is None:
            inclusion = self._summary.inclusion()[self._response]
            for name, columns in self._columns.items():
                chance = min(found[name][1], float(inclusion[columns].sum()))
                size = found[name][0] if name in self._derived else self._linear_size(name)
                found[name] = size, chance
            return found
        # A group's size says little about one input if the group mixes more than two inputs, or
        # more than one where the user chose the groups. Such an input is measured by swapping its
        # values between rows. The change from a swap is a difference of two independent draws of
        # the input's part, and so has twice that part's variance. A default group of two inputs is
        # their product, which needs both, while a user's group may merely list unrelated ones.
        most_told_apart = 1 if getattr(self._model, "groups", None) else 2
        mixed = {name for names in inputs if len(names) > most_told_apart for name in names}
        count = 2 * len(self._background.rows[:_ROWS_SWAYED])
        return found | {name: (self._sway(name) / count**0.5, found[name][1]) for name in mixed}

    def curve(self, name: str, level: float) -> Curve:
        """Return the curve of the input `name` on the CPU, with credible intervals at `level`."""
        columns, summary = self._columns[name], self._summary
        categories = list(self._categories[name]) if name in self._categories else None
        if categories is None:
            # That is the input's number, its trend or its levels' effect, and not its other parts.
            columns, values = columns[:1], self._values(columns[0])
            settings = values[:, None]
        else:  # two categories have one indicator, which is that of the second
            values = torch.arange(len(categories), device="cpu")
            settings = torch.eye(len(categories), device="cpu")[:, -len(columns) :]
        changes = self._feature_changes(columns, settings.to(self._background.rows))
        # `as_points` centres and standardizes the k rows. A point holds a row's factors on the
        # sampled coefficients (`features`), and on the intercept and then any features that the
        # user put in every support (`loadings`). `offsets` (k,) is what the fit on the
        # latter features adds to each prediction.
        center = summary.reduced_for(self._response).features.center
        points, offsets = summary.as_points(changes + center, self._response)
        points.loadings[:, 0] = 0  # a change does not depend on the intercept
        estimate = summary.estimates[self._response]
        # (3, k): the posterior mean, the lower bound and the upper bound.
        found = torch.stack([points.features @ estimate.mean, *estimate.interval_at(points, level)])
        found = (found + offsets) * summary.responses.scale[self._response]
        return Curve(values, categories, *found.cpu())

    def _feature_changes(self, columns: list[int], settings: Tensor) -> Tensor:
        """Return how the mean features (k, p) change when `columns` take each of k `settings`.

        `settings` (k, len(columns)) has the values v to give those columns. The change at v is
        E φ(x with v) − E φ(x), with both means over the background. Its product with the
        coefficients is the curve. For a feature that depends on this input alone, the second mean
        is taken over all the training rows, which is more exact.
        """
        rows, averages, are_level = self._background.rows, [], []
        plain = self._features(rows).double()
        for part in chunks(len(settings), plain.numel()):
            changed = rows.repeat(len(settings[part]), 1, 1)
            changed[:, :, columns] = settings[part, None]
            features = self._features(changed.flatten(0, 1)).unflatten(0, changed.shape[:2])
            averages.append(features.double().mean(1))
            are_level.append((features == features[:, :1]).all(1))
        average = torch.cat(averages)
        # A feature of this input alone is the same in all rows at each v, and changes with v.
        is_own = torch.cat(are_level).all(0) & (average != average[0]).any(0)
        return average - self._summary.groups.means.where(is_own, plain.mean(0))

    def _values(self, column: int) -> Tensor:
        """Choose the rising values at which to draw the curve of a numeric `column`.

        They are spread both evenly and where the rows are. A column of whole numbers gets only
        whole numbers, and one of a few values gets only those. With no dictionary the curve is a
        straight line, and is drawn at the column's lowest value, its mean and its highest.
        """
        low, high, rows = (each[..., column].cpu() for each in vars(self._background).values())
        if self._model.dictionary is None:  # the credible band narrows to 0 at the mean
            return torch.stack([low, rows.mean(), high])
        seen = torch.cat([rows, low[None], high[None]]).unique()
        if len(seen) <= _FEW_VALUES:
            return seen
        even = torch.linspace(float(low), float(high), _NUM_VALUES, dtype=low.dtype, device="cpu")
        even = even.round() if torch.equal(seen, seen.round()) else even
        return torch.cat([even, seen[spaced(len(seen), _NUM_VALUES, seen.device)]]).unique()

    def _linear_size(self, name: str) -> float:
        """Return the size of an input's effect in a model with no dictionary.

        For numbers it is their coefficient. For the indicators of categories it is the standard
        deviation of their coefficients, with each weighted by its category's share of the rows.
        """
        columns = self._columns[name]
        slopes, shares = self._mean[columns], self._summary.groups.means[columns]
        spread = (shares @ (slopes - shares @ slopes).square()).sqrt()
        return float(spread if len(columns) > 1 and name in self._categories else slopes[0])

    def _inputs_of_groups(self) -> list[set[str]]:
        """List the inputs that each group's features are made of: all, where that is not known."""
        index = self._summary.groups.index.tolist()
        with self._evaluating(self._background.rows[:2]) as example:
            found = origins(self._model.dictionary, example, len(self._inputs))
        # An origin is a feature's columns, or a string if the dictionary does not say which.
        if found is None or len(found) != len(index):
            found = [""] * len(index)
        inputs = [set[str]() for _ in range(max(index) + 1)]
        for group, origin in set(zip(index, found, strict=True)):
            columns = range(len(self._inputs)) if isinstance(origin, str) else origin
            inputs[group].update(self._inputs[column] for column in columns)
        return inputs

    def _sway(self, name: str) -> float:
        """Measure how far the predictions move when an input takes its value from another row.

        The result is the norm of the changes over some rows of the background. With no dictionary
        the background has two rows, a standard deviation either side of the mean. The result is
        then the norm of each column's change between those rows, times the column's coefficient.
        """
        rows, columns = self._background.rows[:_ROWS_SWAYED], self._columns[name]
        if self._model.dictionary is None:
            return float((self._mean[columns] * (rows[1, columns] - rows[0, columns])).norm())
        changed = rows.clone()
        changed[:, columns] = rows[:, columns].roll(1, 0)
        before, after = self._features(torch.cat([rows, changed])).double().chunk(2)
        return float(((after - before) @ self._mean).norm())

    def _features(self, rows: Tensor) -> Tensor:
        """Run the dictionary on made-up `rows`, and raise `NoCurve` unless its output is finite."""
        with self._evaluating(rows) as x:
            features = evaluate_rows(self._model.dictionary, x)
        if not features.isfinite().all():
            raise NoCurve(_REFUSAL.format("its output is not finite"))
        return features

    @contextmanager
    def _evaluating(self, rows: Tensor) -> Iterator[Tensor]:
        """Put the model in eval mode, and give the `rows` in the precision of its fit.

        A module of the user's own may need that precision. It may also raise anything at rows that
        never occurred, and that becomes `NoCurve`. A built-in dictionary's errors pass through.
        """
        try:
            with evaluating(self._model, rows.device):
                yield rows if self._summary.is_double else rows.float()
        except Exception as error:
            if not has_body(self._model.dictionary):  # which is a module of the user's own
                raise
            raise NoCurve(_REFUSAL.format(f"it raises {type(error).__name__}")) from error

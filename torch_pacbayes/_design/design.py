"""The first step of a fit: from the training rows to the `Design`, which is all that it keeps.

The features are the output of the *dictionary*, the module that is applied to the user's inputs, or
the inputs themselves if there is no such module. `prepare_design` names the features, resolves what
the user said of them, and reads the rows. What the design keeps of the rows depends on the fit:

- by default they are *compressed* to about as many rows as there are features, which give the same
  squared error for any coefficients;
- for a likelihood other than the Gaussian they are all *gathered* in memory, and compressed too;
- for a sampler that draws batches of rows, SGLD, they stay where they are, and are only measured.

The same pass keeps some rows from which to learn the noise, and some values of the inputs for the
fitted model's plots. `reweighted` makes the design again, once the rows have been given new
weights.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from .._inputs.batches import Batch
from .._inputs.encoding import FEWEST_GAPS, derived_columns
from .._inputs.sources import Source
from .._support.hardware import ALONE
from .._support.messages import warn
from ..dictionaries._structure import first_movable, name_features
from .choices import Choices, resolve_choices
from .compression import Compressed, Gathered, all_rows, compress, gather
from .rows import (
    Background,
    BackgroundKeeper,
    DiagnosticKeeper,
    DiagnosticRows,
    FeatureRows,
    NumberedRows,
    num_random_rows,
    weights_of,
)
from .statistics import Classes, Preparation, Statistics, measure_in_place

_SAMPLE = 6000  # the random rows that the noise is learned from, if there are too many to keep


@dataclass(frozen=True)
class Design:
    """The training rows, their statistics, and the forms of them that the rest of a fit needs."""

    rows: FeatureRows  # which can be read again, unless the data is a one-pass iterator
    feature_names: tuple[str, ...]
    inputs: Tensor  # (p,) numbers the input, or pair, that each selectable feature is made of
    statistics: Statistics
    compressed: Compressed | None  # None if the sampler draws batches of rows
    gathered: Gathered | None  # if the likelihood needs every row
    classes: Classes | None  # if y holds classes
    kept_rows: NumberedRows | None  # all rows or a sample, unless they are cheap to read again
    prior_weights: Tensor | None  # of the features that can be selected, all above zero
    background: Background | None  # the inputs' values, if a dictionary is given a table
    # (p,) The log of a factor on the prior odds of each feature that can be selected. It takes back
    # the evidence for that feature which the errors' true tails do not bear out, or favours a
    # feature that other responses share.
    log_discounts: Tensor | None = None
    emphasis: Tensor | None = None  # (p,) the share of the spike's variance that each one is left

    def diagnostic_rows(self, errors_of: Callable[[Batch], Tensor]) -> DiagnosticRows:
        """Return all the rows, or a sample and those of the most extreme `errors_of(batch)`."""
        count = num_random_rows(self.rows.widths[0], self.compressed is not None)
        parts = [self.kept_rows] if self.kept_rows else self.rows.share(ALONE)
        if self.statistics.num_samples <= count:
            rows = self.kept_rows or NumberedRows.joined(list(parts))
            return DiagnosticRows(rows, weights_of(rows.batch) > 0, is_whole=True)
        # Fewer show the noise well enough, unless they must also stand for a stream in a new fit.
        count = count if self.rows.source.is_one_pass else min(count, _SAMPLE)
        keeper = DiagnosticKeeper(count, errors_of)
        for part in parts:
            keeper.add(part)
        rows = keeper.finish(ALONE)
        return DiagnosticRows(rows, keeper.is_random(rows), is_whole=False)


def prepare_design(rows: FeatureRows, preparation: Preparation) -> Design:
    """Name the features, measure their scales, and put the rows in the form that the fit needs.

    With several processes every one must make this call, and each reads its own share of the rows.
    """
    source, ranks = rows.source, preparation.ranks
    example = source.examples.x.to(rows.device)
    names, automatic_groups, made_of = name_features(
        rows.dictionary, example, source.input_names, rows.inputs, rows.widths[0]
    )
    given = preparation.always_include, preparation.groups, preparation.prior_weights
    num_fixed = first_movable(rows.dictionary, made_of, derived_columns(source.encoder))
    choices = resolve_choices(*given, names, automatic_groups, num_fixed)
    choices = replace(choices, unused=_of_rare_gaps(source, made_of))
    if rows.dictionary is not None and not any(
        getattr(m, "_is_plain", False) for m in rows.dictionary.modules()
    ):
        choices = replace(choices, powers=_powers(made_of))

    keeper = DiagnosticKeeper(num_random_rows(len(names), preparation.compress))
    background = BackgroundKeeper(rows)
    parts = rows.share(ranks, watch=background.add)  # lazy: each branch below makes the pass
    kept = gathered = classes = None
    compressed: Compressed | None
    if preparation.working_response:  # which only a likelihood other than the Gaussian has
        kept = all_rows(rows, parts)
        if source.labels and preparation.outputs:
            classes = Classes.of(kept.batch, source.labels, preparation.outputs)
            kept = kept._replace(batch=Batch(kept.batch.x, classes.y.T, classes.weights))
        statistics, compressed, gathered = gather(kept, preparation, choices)
    elif rows.dictionary is None and source.is_arrays:  # which are simply read again
        statistics, compressed = _read(rows, (part.batch for part in parts), preparation, choices)
    else:
        statistics, compressed = _read(rows, map(keeper.add, parts), preparation, choices)
        kept = keeper.finish(ranks)
    if statistics.always_included.rank < len(set(choices.always_include)):
        warn(
            "Some always_include columns are constant, or sums of the others, so their "
            "coefficients cannot be told apart. Those given are of least norm."
        )
    kept_features, numbers = statistics.features.kept, dict[str, int]()
    return Design(
        rows=rows,
        feature_names=tuple(names),
        inputs=kept_features.new_tensor(
            [numbers.setdefault(automatic_groups[j], len(numbers)) for j in kept_features.tolist()]
        ),
        statistics=statistics,
        compressed=compressed,
        gathered=gathered,
        classes=classes,
        kept_rows=kept,
        prior_weights=_kept_prior_weights(choices, statistics),
        background=background.finish(),
    )


def reweighted(design: Design, rows: FeatureRows, preparation: Preparation) -> Design:
    """Make `design` again from `rows`, which are its own rows under other weights.

    The features keep their scales, so the prior stays as it was. Their centres, the scale of y and
    the fits on the always-included features are measured anew.
    """
    choices = Choices(design.statistics.always_included.index.tolist(), None, None, False)
    preparation = replace(preparation, earlier=design.statistics)
    batches = (part.batch for part in rows.share(preparation.ranks))
    statistics, compressed = _read(rows, batches, preparation, choices)
    return replace(design, rows=rows, statistics=statistics, compressed=compressed)


def emphasized(design: Design, emphasis: Tensor, of_spike: bool) -> Design:
    """Multiply the features' prior weights by their `emphasis` (p,), which is at most 1.

    If it is `of_spike` too, the features' scales change to that end. The design must then be
    `reweighted`, which puts its rows on those scales.
    """
    given, features = design.prior_weights, design.statistics.features
    design = replace(design, prior_weights=emphasis if given is None else emphasis * given)
    if not of_spike:
        return design
    scale = features.scale.index_copy(
        0, features.kept, features.scale[features.kept] / emphasis.sqrt()
    )
    statistics = replace(design.statistics, features=replace(features, scale=scale))
    return replace(design, statistics=statistics, emphasis=emphasis)


def _of_rare_gaps(source: Source, made_of: Sequence[tuple[int, ...] | str]) -> list[int]:
    """List the features that mark gaps too few to show an effect.

    Such an indicator would only learn the values that its few gaps happened to hide.
    """
    gaps = source.encoder["gaps"] if source.encoder and source.is_arrays else ()
    places = enumerate(gaps, source.num_inputs - len(gaps))
    rare = {(j,) for j, name in places if np.sum(source.unknown.get(name, 0)) < FEWEST_GAPS}
    return [j for j, each in enumerate(made_of) if each in rare]


def _powers(made_of: Sequence[tuple[int, ...] | str]) -> list[tuple[int, int]]:
    """Pair each feature that has a column twice, as a²b has, with the one that has each once."""
    places = {each: j for j, each in enumerate(made_of) if not isinstance(each, str)}
    bases = ((j, tuple(dict.fromkeys(each))) for each, j in places.items() if len(each) > 1)
    return [(j, places[base]) for j, base in bases if places.get(base, j) != j]


def _read(
    rows: FeatureRows, batches: Iterable[Batch], preparation: Preparation, choices: Choices
) -> tuple[Statistics, Compressed | None]:
    """Measure the `rows` in a pass over `batches`, and compress them if the sampler wants that."""
    if preparation.compress:
        return compress(rows, batches, preparation, choices)
    return measure_in_place(rows, batches, preparation, choices), None


def _kept_prior_weights(choices: Choices, statistics: Statistics) -> Tensor | None:
    """Return the prior weight of each feature that can be selected, or None if none were given.

    Under `prior_weights="groups"` each group has a total weight of 1, which is split evenly between
    those of its features that can be selected.
    """
    features, groups = statistics.features, statistics.groups
    if not statistics.num_features:
        return None
    if choices.shares_weight:
        index = groups.index[features.kept]
        return 1 / index.bincount()[index].double()
    weights = choices.prior_weights
    return None if weights is None else features.scale.new_tensor(weights)[features.kept]

"""The first step of a fit: from the training rows to the `Design`, which is all that it keeps.

The features are the output of the *dictionary*, the module that is applied to the user's inputs, or
the inputs themselves if there is no such module. `prepare_design` names the features, resolves what
the user said of them, and reads the rows. What the design keeps of the rows depends on the fit:

- by default they are *compressed* to about as many rows as there are features, which give the same
  squared error for any coefficients;
- for a likelihood other than the Gaussian they are all *gathered* in memory, and compressed too;
- for a sampler that draws batches of rows, SGLD, they stay where they are, and are only measured.

The same pass sets aside some rows for the checks of the fitted model, and some values of the inputs
for its plots.
"""

from dataclasses import dataclass

from torch import Tensor

from .._inputs.batches import Batch
from .._support.messages import warn
from ..dictionaries._structure import name_features
from .choices import Choices, resolve_choices
from .compression import Compressed, Gathered, all_rows, compress, gather
from .rows import Background, BackgroundKeeper, DiagnosticKeeper, DiagnosticRows, FeatureRows
from .statistics import Classes, Preparation, Statistics, measure_in_place


@dataclass(frozen=True)
class Design:
    """The training rows, their statistics, and the forms of them that the rest of a fit needs."""

    rows: FeatureRows  # which can be read again, unless the data is a one-pass iterator
    feature_names: tuple[str, ...]
    statistics: Statistics
    compressed: Compressed | None  # None if the sampler draws batches of rows
    gathered: Gathered | None  # if the likelihood needs every row
    classes: Classes | None  # if y holds classes
    diagnostic_rows: DiagnosticRows  # the rows on which the fitted model is checked
    prior_weights: Tensor | None  # of the features that can be selected, all above zero
    background: Background | None  # the inputs' values, if a dictionary is given a table


def prepare_design(rows: FeatureRows, preparation: Preparation) -> Design:
    """Name the features, measure their scales, and put the rows in the form that the fit needs.

    With several processes every one must make this call, and each reads its own share of the rows.
    """
    source, ranks = rows.source, preparation.ranks
    example = source.examples.x.to(rows.device)
    names, automatic_groups = name_features(
        rows.dictionary, example, source.input_names, rows.inputs, rows.widths[0]
    )
    given = preparation.always_include, preparation.groups, preparation.prior_weights
    choices = resolve_choices(*given, names, automatic_groups)

    keeper, background = DiagnosticKeeper(rows), BackgroundKeeper(rows)
    parts = rows.share(ranks, watch=background.add)  # lazy: each branch below makes the pass
    compressed = gathered = classes = None
    if preparation.working_response:  # which only a likelihood other than the Gaussian has
        whole = all_rows(rows, parts)
        if source.labels and preparation.outputs:
            classes = Classes.of(whole.batch, source.labels, preparation.outputs)
            whole = whole._replace(batch=Batch(whole.batch.x, classes.y.T, classes.weights))
        statistics, compressed, gathered = gather(whole, preparation, choices)
    elif preparation.compress:
        statistics, compressed = compress(rows, keeper.watch(parts), preparation, choices)
    else:
        statistics = measure_in_place(rows, keeper.watch(parts), preparation, choices)
    if statistics.always_included.rank < len(set(choices.always_include)):
        warn(
            "Some always_include columns are constant, or sums of the others, so their "
            "coefficients cannot be told apart. Those given are of least norm."
        )
    return Design(
        rows=rows,
        feature_names=tuple(names),
        statistics=statistics,
        compressed=compressed,
        gathered=gathered,
        classes=classes,
        diagnostic_rows=DiagnosticRows(lambda: [whole]) if gathered else keeper.finish(ranks),
        prior_weights=_kept_prior_weights(choices, statistics),
        background=background.finish(),
    )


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

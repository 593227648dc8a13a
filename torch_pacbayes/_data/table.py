"""The rows of a command-line job from the user's file (`data=table`).

`read_sheet` gives the file's cells under their column names, as a `Sheet`. This module decides what
they mean. It reads the target and the weights, drops the rows that cannot be used, and gives every
other column a type: numbers, dates, categories, or an identifier with nothing to learn from. From
there the table takes the same steps as a data frame in `fit`: an `Encoder` fills gaps (missing
values) and encodes categories and dates. `features_of` repeats those steps on a new file.

Where a column could be read in two ways, the reader refuses and names the key that would settle it,
or adds a note for the job to print. A *key* is a setting of the command line, such as `data.drop`.
A *label* is the text that names a category, and a *unit* is a currency or percent sign.
docs/tables.md lists the rules for users.

Configs and checkpoints name `from_table` by its path, so it may not move.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.arrays import Encoded
from .._inputs.cells import (
    GAP,
    category_key,
    distinct,
    do_recur,
    file_label,
    is_categorical,
    is_meant_as_numbers,
    numbers_in,
    to_numbers,
)
from .._inputs.dates import holds_dates, read_dates
from .._inputs.frame_encoder import Encoder, choose_encoder, unit_notes
from .._inputs.kinship import Kinship
from .._inputs.labels import Labels
from .._support.messages import MOST_COLUMNS_SHOWN, first_notes, listed, quoted, shortened
from .reading import read_sheet
from .sheet import SKIP_ADVICE, Hints, Request, Sheet, as_names
from .split import Rows, Split, as_classes, as_table, check_test_fraction, split_positions

# The end of the error for a target that is not numbers.
_TEXT_TARGET = (
    "If it holds classes, set model.likelihood=bernoulli for two, or categorical for more. Or "
    "check data.target."
)
# The names of columns that may be identifiers, such as "id", "user_id", "userId", "No." or "#".
_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|index|idx)|row|no\.?|nr\.?|#)|.*[a-z](Id|ID)")
_ROW_NAMES = re.compile(r"(?i)row[ _.]?names?")
# A spreadsheet holds a date as a count of days. These are the names that suggest a date, and the
# counts for the years 1950 and 2100.
_DATE_NAME = re.compile(r"(?i)date|day|time|datum|fecha|jour|month|week")
_DAY_COUNTS = (18_264, 73_051)


def from_table(
    path: str,
    target: str | Sequence[str],
    *,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    sample_weight: str | None = None,
    group: str | None = None,
    time: str | None = None,
    test_fraction: float = 0.2,
    seed: int = 0,
    has_classes: bool = False,
    marks_gaps: bool = True,
    **hints: Any,
) -> Split:
    """Read a file, encode its columns as numbers, and split its rows.

    Every column but the target, the weights, the group and those in `drop` is a feature, unless it
    is set aside as an identifier, as free text, as one category or as empty. Its categories come
    from all rows, and the medians that fill its gaps from the training rows only.

    Args:
        path: The file, in any format that `read_sheet` takes.
        target: The column or columns to predict.
        drop: Columns to leave out.
        categorical: Columns to take as categories. In these, "a" and "A" stay apart, and a word
            such as NA is a category and not a gap.
        numeric: Columns to take as numbers, whatever they look like.
        sample_weight: The column of the rows' sample weights.
        group: The column that says which rows belong together. It is a feature only if it is in
            `categorical`, since the test rows are of other groups.
        time: The column of dates or numbers that orders the rows.
        test_fraction: The share of the rows to hold out.
        seed: Seeds the split.
        has_classes: Whether the target holds a classifier's labels.
        marks_gaps: Whether the model has room for indicators of gaps.
        **hints: The fields of `Hints`, such as `separator`, which say how to read the file.

    Returns:
        The training and the test rows, with the encoder and the notes to print. If there are test
        rows it also holds all the rows, for the final fit. The split is not stratified, but leaves
        each class a training row. Messages number the rows as they are "of the file".
    """
    check_test_fraction(test_fraction)
    kept_as_text = [*as_names(categorical), *(as_names(target) if has_classes else ())]
    file = Path(str(path)).expanduser()
    options = Hints.of(hints)
    sheet = read_sheet(Request(file, options, as_names(target), kept_as_text))
    responses = sheet.require(target, "data.target")
    weighting = sheet.require(sample_weight, "data.sample_weight")
    others = {*responses, *weighting, *sheet.require(drop, "data.drop")}
    if not responses or len(weighting) > 1:
        raise ValueError("data.target must name a column, and data.sample_weight one at most.")
    categorical = sheet.require(categorical, "data.categorical")
    numeric = sheet.require(numeric, "data.numeric")

    if has_classes:
        y = _class_labels(sheet, responses, categorical)
    else:
        y = _numbers(sheet, responses, _TEXT_TARGET)
    sheet, y, weights = _usable_rows(sheet, y, weighting)
    if has_classes:
        labels = Labels()
        y = as_classes(y, labels.numbered(y), labels)
    grouping, timing = sheet.require(group, "data.group"), sheet.require(time, "data.time")
    kinship = _kinship(sheet, grouping, timing, options.day_first)
    others |= set(grouping) - set(categorical)
    training, test = split_positions(len(y), test_fraction, seed, y, kinship)
    if len(training) < 2:
        raise ValueError(
            f"Of {len(y)} rows in {path}, too few are left to train on. Lower data.test_fraction."
        )

    names = [name for name in sheet.cells.columns if name not in others]
    remarks: list[str] = []  # notes on single columns, of which only the first few are shown
    frame, units, ids = _typed_frame(replace(sheet, notes=remarks), names, categorical, numeric)
    # `aside` lists the columns that are not used, under the reason for each.
    encoder, aside = choose_encoder(frame, training, options.day_first)
    encoder = encoder if marks_gaps else replace(encoder, gaps=[])
    aside["identifiers"] = ids
    if not encoder.order:
        raise ValueError(
            f"{path} must have at least one feature column beside the target. Check data.drop and "
            f"data.separator. {SKIP_ADVICE} {' '.join(encoder.notes(aside))}"
        )
    # This frame's cells are parsed already, so it is encoded first. Only then does the encoder get
    # the file's decimal sign, marks of a gap and units, by which it will parse later files.
    encoded = encoder.encode(frame)
    decimal, missing = sheet.notation.decimal, list(sheet.notation.missing)
    encoder = replace(encoder, is_from_file=True, decimal=decimal, missing=missing, units=units)
    if not sheet.has_header:
        encoder = replace(encoder, positions=list(sheet.cells.columns), targets=responses)
        note = f"The columns are numbered from x0, and the target is {listed(responses)}."
        sheet.notes.append(note)
    notes = (*sheet.notes, *first_notes(remarks), *encoder.notes(aside), *encoded.notes())
    rows = Rows(
        _finite(encoded.features, file).reset_index(drop=True),
        y,
        weights,
        as_table(frame, encoder),
        kinship,
    )
    train, held_out = rows.take(training), rows.take(test)
    whole = rows if len(test) else None
    return Split(train, held_out, whole, encoder=encoder, notes=notes, counting="of the file")


def features_of(encoder: Encoder, /, path: str, **hints: Any) -> tuple[Encoded, list[str]]:
    """Read a new file for a model's `encoder`, and return every row's features, and the notes.

    The user's marks of a gap in the training file, such as -999, still hold, beside any in `hints`.
    If that file had no header, this one is by default taken to have none. A gap among numbers is
    refused if the encoder has no median to fill it with.
    """
    file, options = Path(str(path)).expanduser(), Hints.of(hints)
    # An encoder has `positions`, the names given to the columns, if its file had no header.
    header = False if encoder.positions and options.header == "auto" else options.header
    options = replace(options, header=header, missing=[*encoder.missing, *options.missing])
    given: Any = {} if options.day_first is None else {"day_first": options.day_first}
    dates = {name: calendar | given for name, calendar in encoder.dates.items()}
    encoder = replace(encoder, missing=list(options.missing), dates=dates)
    # `order` names the columns that the model uses, and the keys of `shares` those of categories.
    sheet = read_sheet(Request(file, options, encoder.order, list(encoder.shares), encoder))
    encoded = encoder.encode(sheet.cells, file, sheet.notation)
    _finite(encoded.features, file, allows_gaps=False)
    return encoded, [*sheet.notes, *encoded.notes()]


def _finite(values: pd.DataFrame, path: Path, allows_gaps: bool = True) -> pd.DataFrame:
    """Return `values`, but refuse infinity, and NaN unless `allows_gaps`, naming the cell."""
    is_wrong = np.isinf(values.to_numpy()) if allows_gaps else ~np.isfinite(values.to_numpy())
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"The column {quoted(values.columns[column])} of {path} has "
            f"{values.iat[row, column]!s} in row {values.index[row]}, which is not finite. Put a "
            "number in the cell."
        )
    return values


# The target and the weights


def _numbers(sheet: Sheet, names: list[str], remedy: str) -> pd.DataFrame:
    """Read the columns `names` as numbers with NaN at their gaps, and note any units.

    The error for a cell that is not a number ends with `remedy`.
    """
    try:
        read = {name: numbers_in(sheet.cells[name], sheet.notation, sheet.path) for name in names}
    except ValueError as error:
        raise ValueError(f"{error} {remedy}") from None
    sheet.notes.extend(unit_notes({name: unit for name, (_, unit) in read.items()}))
    numbers = pd.DataFrame({name: values for name, (values, _) in read.items()}, sheet.cells.index)
    return _finite(numbers, sheet.path)


def _class_labels(sheet: Sheet, names: list[str], categorical: Sequence[str]) -> pd.DataFrame:
    """Read a classifier's target, the one column in `names`, as labels with None at its gaps.

    The labels are booleans if all spell true or false, and integers if all spell numbers, among
    which a fraction is refused. Otherwise they are text. If the column is in `categorical`, they
    are always the text as written.
    """
    if len(names) > 1:
        raise ValueError("A classifier takes one column as data.target. Run a job for each.")
    name, is_verbatim = names[0], names[0] in categorical
    texts = pd.Series(_labels_in(sheet.cells[name], sheet, is_verbatim), sheet.cells.index, object)
    found = [text for text in texts.unique() if text != GAP]
    # A cell that a workbook held as a number is spelled with a point, whatever the file's sign.
    numbers = np.fmax(to_numbers(found, "."), to_numbers(found, sheet.notation.decimal or "."))
    labels: list[Any] = found
    if not is_verbatim and {text.casefold() for text in found} <= {"true", "false"}:
        labels = [text.casefold() == "true" for text in found]
    elif not is_verbatim and np.isfinite(numbers).all():
        if fractional := [text for text, value in zip(found, numbers, strict=True) if value % 1]:
            raise ValueError(
                f"{quoted(name)} has the fractional label {shortened(fractional[0])} in row "
                f"{(texts == fractional[0]).idxmax()} of {sheet.path}. For a number use "
                "model.likelihood=auto. If these are classes, name the column in "
                "data.categorical too."
            )
        labels = [int(value) for value in numbers]
    elif not is_verbatim:
        _refuse_doubtful_gaps(sheet.cells[name][texts == GAP], sheet)
    by_text = dict(zip(found, labels, strict=True))
    return pd.DataFrame({name: list(map(by_text.get, texts))}, texts.index, dtype=object)


def _refuse_doubtful_gaps(gaps: pd.Series, sheet: Sheet) -> None:
    """Refuse a word such as NA among the cells `gaps` of a target whose classes are words.

    The word may be a class, and taking it for a gap would drop every row of that class.
    """
    words = pd.Series(_labels_in(gaps, sheet, is_verbatim=True), gaps.index, object)
    if len(words := words[words != GAP]):
        marks = ",".join([*sheet.notation.missing, *words.unique()])
        raise ValueError(
            f"The target {quoted(gaps.name)} of {sheet.path} has {words.iloc[0]!r} in row "
            f"{words.index[0]}, which may be a class or a gap. For a class, name the target in "
            f'data.categorical. To drop such rows, add "data.missing=[{marks}]".'
        )


def _usable_rows(
    sheet: Sheet, y: pd.DataFrame, weighting: list[str]
) -> tuple[Sheet, pd.DataFrame, pd.Series | None]:
    """Drop the rows that lack a target or have weight zero, and note how many those were.

    `weighting` has the name of the column of weights, or is empty. A weight that is negative or
    missing in a row with a target is refused. Returns the remaining sheet, y and weights.
    """
    numbers = _numbers(sheet, weighting, "If it is text, check data.sample_weight.")
    weights = numbers[weighting[0]].to_numpy() if weighting else np.ones(len(y))
    has_response = y.notna().all(axis=1).to_numpy()
    if (wrong := has_response & ~(weights >= 0)).any():
        raise ValueError(
            f"The weight in row {sheet.cells.index[wrong][0]} of {sheet.path} is negative or "
            "missing. Use 0 to leave a row out."
        )
    kept = has_response & (weights > 0)
    if kept.sum() < 2:
        raise ValueError(
            f"{sheet.path} has {kept.sum()} row(s) with a target and a weight above zero, and a "
            "fit needs at least 2. Check data.target and data.sample_weight."
        )
    dropped = {"no target": (~has_response).sum(), "a weight of zero": (has_response & ~kept).sum()}
    sheet.notes.extend(f"Dropped {n} row(s) with {why}." for why, n in dropped.items() if n)
    sheet = sheet if kept.all() else replace(sheet, cells=sheet.cells[kept])
    return sheet, y[kept], pd.Series(weights[kept]) if weighting else None


def _kinship(
    sheet: Sheet, grouping: list[str], timing: list[str], day_first: bool | None
) -> Kinship:
    """Read the rows' groups and times from the columns in `grouping` and `timing`, if any."""
    if len(grouping) > 1 or len(timing) > 1:
        raise ValueError("data.group and data.time each name one column at most.")
    groups, times, missing = None, None, sheet.notation.missing
    for name in grouping:
        labels = _labels_in(sheet.cells[name], sheet, is_verbatim=False)
        groups = pd.Series(labels, sheet.cells.index).where(labels != GAP)
    for name in timing:
        if holds_dates(sheet.cells[name].astype(object), missing):
            times = read_dates(sheet.cells[name], day_first, missing)[0]
        else:
            times = _numbers(sheet, timing, "data.time takes dates or numbers.")[name]
    return Kinship.of(groups, times, in_config=True)


# The types of the other columns


def _typed_frame(
    sheet: Sheet, names: list[str], categorical: Sequence[str], numeric: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """Give each of the columns `names` the dtype from which `choose_encoder` knows how to use it.

    The first rule that fits a column decides:

    1. An identifier is dropped, unless the user has listed it in `categorical` or `numeric`.
    2. A column in `categorical` becomes a pandas categorical, in which every spelling counts. So
       does one that the file itself declares as categories, if its values recur. Neither does if
       it is also in `numeric`.
    3. Dates stay as they are, for the encoder to read. Other text becomes plain labels, unless it
       is in `numeric`, or looks meant as numbers and is not declared as categories. The encoder
       sets plain labels aside if they hardly repeat, which it never does with a categorical.
    4. The rest are numbers. One error names all of the columns that cannot be read as such. Numbers
       that may be a spreadsheet's dates get a note.

    Returns:
        The typed columns, the unit of each that has one, and the names of the identifiers.
    """
    frame, missing = sheet.cells[names], sheet.notation.missing
    typed, units, identifiers, refusals = dict[str, Any](), dict[str, str](), [], {}
    for name, dtype in zip(names, frame.dtypes, strict=True):
        # A column is free if the user has not chosen its type, and declared if the file has.
        is_free, is_text = name not in categorical and name not in numeric, dtype.kind not in "biuf"
        is_declared = is_text and is_categorical(dtype)
        if is_free and _is_identifier(name, sheet):
            identifiers.append(name)
            continue
        if name not in numeric and (name in categorical or (is_declared and _recur(frame[name]))):
            typed[name] = pd.Categorical(_labels_in(frame[name], sheet, is_verbatim=True))
        elif is_free and is_text and holds_dates(frame[name], missing):
            typed[name] = frame[name].mask(frame[name].isin(missing))
        elif is_free and is_text and (is_declared or not is_meant_as_numbers(frame[name], missing)):
            typed[name] = _labels_in(frame[name], sheet, is_verbatim=False)
        elif is_text or missing:  # parsed numbers are skipped, unless `missing` may be among them
            try:
                typed[name], unit = numbers_in(frame[name], sheet.notation, sheet.path)
                units |= {name: unit} if unit else {}
            except ValueError as error:
                refusals[name] = error
        if is_free and _DATE_NAME.search(name) and _are_day_counts(typed.get(name, frame[name])):
            sheet.notes.append(
                f"Used {quoted(name)} as numbers, though it may hold dates as day counts. "
                "Name it in data.drop or data.numeric."
            )
    if refusals:
        raise ValueError(
            f"{next(iter(refusals.values()))} Or name in data.categorical or data.drop each column "
            f"that is refused: {listed(list(refusals), MOST_COLUMNS_SHOWN)}."
        )
    frame = pd.concat([frame.drop(columns=list(typed)), pd.DataFrame(typed, frame.index)], axis=1)
    return frame[names].drop(columns=identifiers), units, identifiers


def _labels_in(column: pd.Series, sheet: Sheet, is_verbatim: bool) -> np.ndarray:
    """Return the label of each cell of a column of `sheet` as text, which is `GAP` at a gap.

    Unless `is_verbatim`, a word such as NA is a gap, and labels that differ only in letter case,
    the width of characters or a final full stop all take their commonest spelling. That gets a
    note, unless the column has so many labels that it will be set aside anyway. The count of labels
    allows one for `GAP`.
    """
    codes, cells = distinct(column)
    labels = [file_label(cell, sheet.notation.missing, is_verbatim) for cell in cells]
    found = np.array([*labels, GAP], object)[codes]  # the code −1 of a gap picks the last
    counts, commonest = Counter(() if is_verbatim else found.tolist()), dict[str, str]()
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        commonest.setdefault(category_key(label), label)
    merged = {rare: usual for rare in counts if (usual := commonest[category_key(rare)]) != rare}
    if merged and do_recur(len(commonest) - 1, len(found)):
        sheet.notes.append(
            f"Took {listed(list(merged))} as {listed(list(merged.values()))} in "
            f"{quoted(column.name)}. data.categorical would keep them apart."
        )
    return np.array([merged.get(each, each) for each in found], object) if merged else found


def _recur(column: pd.Series) -> bool:
    """Say whether a column's values are few enough for categories, and so are not free text."""
    return column.nunique() <= max(3, len(column) / 2)


def _is_identifier(name: str, sheet: Sheet) -> bool:
    """Say whether the column `name` only identifies its rows.

    The index that pandas recorded in a Parquet file does, and so does a column called "rownames". A
    column with no name, or a name such as "id", does if it has three or more values, all different,
    and is not a column of floats with fractional parts.
    """
    if name in sheet.indexes or _ROW_NAMES.fullmatch(name):
        return True
    if not (name.startswith("Unnamed: ") or _IDENTIFIER.fullmatch(name)):
        return False
    present = sheet.cells[name].dropna()
    is_fractional = present.dtype.kind == "f" and bool((present % 1).any())
    return len(present) > 2 and present.is_unique and not is_fractional


def _are_day_counts(values: Any) -> bool:
    """Say whether `values` are numbers that a spreadsheet would show as dates from 1950 to 2100."""
    present = pd.Series(values).dropna()
    is_numeric = present.dtype.kind in "iuf" and len(present) > 0
    return is_numeric and bool(present.between(*_DAY_COUNTS).all())

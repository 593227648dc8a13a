"""One table, written in many ways, comes back as it was or is refused for a true ambiguity.

For a longer search than the suite's, run `python -m tests.test_any_way_of_writing 20000`.
"""

import random
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from .internals import features_of, from_table

NAMES = ["a", "BMI", "net income", "größe", "Temp (°C)", "k__A;p__B;g__C", "a,b", "p|q", "Ö", "€™"]
LABELS = [
    ["red", "green"],
    ["Hill, North", "Vale, South"],
    ["Hill, North", "Vale", "New Town"],
    ["Acme™", "‹10k€"],
    ["Ö", "Å"],
    ["1. Low", "2. High", "3. Very high"],
    ["Room 1", "Room 2"],
    ["a;b;c", "d;e;f"],
    ["x|y", "z"],
    ['5" disk', 'the "big" one'],
]
SPACES = [" ", "   ", "spaces and tabs"]
SEPARATORS = [",", ";", "\t", "|", ", ", *SPACES]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
NUMBER_STYLES = ["plain", "whole", "exponent", "grouped", "currency", "accounting"]


class Way(NamedTuple):
    separator: str
    quoting: str
    encoding: str
    line_end: str
    decimal: str
    number_style: str
    title: str
    has_header: bool


def any_way(draw):
    separator, has_header = draw.choice(SEPARATORS), draw.random() < 0.8
    # Without a header or quotes, nothing shows if `1,5 red` is parted by its comma or its space.
    must_quote = separator in SPACES and not has_header
    return Way(
        separator,
        draw.choice(["text", "all"] if must_quote else ["where needed", "text", "all"]),
        draw.choice(ENCODINGS),
        draw.choice(["\n", "\r\n", "\r"]),
        draw.choice(".,"),
        draw.choice(NUMBER_STYLES),
        draw.choice(["", "", "Results\n", "Sales of y, by town; final\n\n"]) if has_header else "",
        has_header,
    )


def any_table(draw, is_whole):
    num_rows, columns = draw.choice([6, 12, 40]), {}
    for name in [*draw.sample(NAMES, draw.randint(1, 4)), "y"]:
        if name != "y" and draw.random() < 0.4:
            cells = (draw.choice(LABELS) * num_rows)[:num_rows]
        else:
            largest, scale = 10 ** draw.choice([2, 4, 7]), 1 if is_whole else 100
            cells = [0, *(draw.randint(-largest, largest) / scale for _ in range(num_rows - 1))]
        columns[name] = draw.sample(cells, num_rows)
    return pd.DataFrame(columns)[draw.sample(list(columns), len(columns))]


def spelled(value, way):
    """A number as a cell."""
    text = {
        "plain": repr(value),
        "whole": f"{value:,.0f}",
        "exponent": f"{value:.8E}",
        "grouped": f"{value:,.2f}",
        "currency": f"{value:,.2f} €",
        "accounting": f" $({-value:,.2f})"
        if value < 0
        else f" ${value:,.2f} "
        if value
        else " $-  ",
    }[way.number_style]
    return text.translate(str.maketrans(".,", ",.")) if way.decimal == "," else text


def written(table, way, draw):
    """The bytes of a table's file."""

    def quoted(cell):
        text = cell if isinstance(cell, str) else spelled(cell, way)
        is_needed = '"' in text or (" " if way.separator in SPACES else way.separator[0]) in text
        is_wanted = way.quoting == "all" or (way.quoting == "text" and isinstance(cell, str))
        return '"' + text.replace('"', '""') + '"' if is_needed or is_wanted else text

    def line(cells, between):
        first, *others = map(quoted, cells)
        return first + "".join(map("".join, zip(between, others, strict=True))) + "\n"

    in_header = in_rows = [way.separator] * (table.shape[1] - 1)
    if way.separator == "spaces and tabs":
        in_header = [" "] * len(in_rows)
        in_rows = [draw.choice(["  ", " ", "\t", " \t"]) for _ in in_rows]
    text = way.title + (line(table, in_header) if way.has_header else "")
    text += "".join(line(row, in_rows) for row in table.itertuples(index=False))
    return text.replace("\n", way.line_end).encode(way.encoding)


def as_features(table):
    """What the table's columns should become, worked out without the package."""
    features = {}
    for name, column in table.items():
        if column.dtype.kind in "if":
            features[name] = column.tolist()
        else:
            labels = sorted(set(column), key=str.casefold)
            for label in labels[1:] if len(labels) == 2 else labels:
                features[f"{name}={label}"] = (column == label).tolist()
    return features


def outcome(seed, path):
    """Write a seed's table and read it back. Returns "read", or why it was rightly refused."""
    draw = random.Random(seed)
    way = any_way(draw)
    table = any_table(draw, way.number_style == "whole")
    path.write_bytes(written(table, way, draw))
    target, keys = "y", {"test_fraction": 0}
    if not way.has_header:
        target, keys = f"x{list(table).index('y')}", keys | {"header": False}
        table = table.set_axis([f"x{j}" for j in range(table.shape[1])], axis=1)
    # Whole numbers such as 1,234 and 1.234 do not show the decimal sign, and 1,234,567 does.
    largest, result = table.select_dtypes("number").abs().max(axis=None), "read"
    is_grouped = way.number_style == "whole" and largest >= 1e3
    if is_grouped and largest < 1e6 and way.decimal == ",":  # alone, 1.234 is taken as a decimal
        keys, result = keys | {"decimal": ","}, "read with data.decimal"
    try:
        split = from_table(str(path), target, **keys)
    except ValueError as error:
        # Among cells that are parted by commas, a decimal comma needs more evidence than that.
        assert is_grouped and (largest < 1e6 or way.decimal in way.separator), error
        assert re.search(r"'-?\d+[.,]\d{3}'.*data\.decimal", str(error)), error
        keys, result = keys | {"decimal": way.decimal}, "asked for data.decimal"
        split = from_table(str(path), target, **keys)
    expected = as_features(table.drop(columns=target))
    assert split.train.x.to_dict("list") == expected, way
    assert split.train.y[target].tolist() == table[target].tolist(), way
    features, _ = features_of(split.encoder, str(path), decimal=keys.get("decimal", "auto"))
    assert features.to_dict("list") == expected, way
    return result


@pytest.mark.slow
def test_a_table_comes_back_however_it_is_written(tmp_path):
    outcomes = Counter(outcome(seed, tmp_path / f"{seed}.txt") for seed in range(150))
    assert outcomes["asked for data.decimal"] > 0
    assert outcomes["read"] >= 0.9 * outcomes.total()


if __name__ == "__main__":
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(int(sys.argv[1])):
            try:
                counts[outcome(seed, Path(folder) / "table.txt")] += 1
            except (AssertionError, ValueError) as error:
                counts["failed"] += 1
                print(seed, error)
    print(dict(counts))

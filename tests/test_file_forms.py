"""Typed cells, codes, packed files and other ordinary forms that are easy to misread."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from .internals import CHUNK_ROWS, SCANNED_BYTES, features_of, from_table, hardware

CLEAN = "a,b,y\n7.8,70,15.73\n7.1,81,13.96\n4.4,22,8.74\n3.1,55,5.74\n"
ROWS = [line.split(",") for line in CLEAN.splitlines()]


@pytest.fixture
def save(tmp_path):
    def save(contents):
        if isinstance(contents, pd.DataFrame):
            contents = contents.to_parquet()
        (path := tmp_path / "table").write_bytes(
            contents.encode() if isinstance(contents, str) else contents
        )
        return str(path)

    return save


@pytest.fixture
def train(save):
    return lambda contents, target="y", **keys: from_table(
        save(contents), target, test_fraction=0, **keys
    )


@pytest.fixture
def predict(save):
    def predict(split, contents, **keys):
        x, notes = features_of(split.encoder, save(contents), **keys)
        return x.to_dict("list"), " ".join(notes)

    return predict


def columns(split):
    return split.train.x.to_dict("list")


def column_of(*cells):
    return "k,y\n" + "".join(f'"{cell}",{i}\n' for i, cell in enumerate(cells))


def workbook(rows, *merged):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(buffer)
    return buffer.getvalue()


def zipped(*contents, others=()):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for i, each in enumerate(contents):
            archive.writestr(f"table{i}.csv", each)
        for name in others:
            archive.writestr(name, "")
    return buffer.getvalue()


def test_a_typed_cell_never_goes_through_text(train, predict):
    commas = train("a;y\n1,5;1\n2,25;2\n")
    decimals = pd.DataFrame({"a": [Decimal("5.678"), Decimal("1.125")]})
    for typed in (workbook([["a"], [5.678], [1.125]]), decimals):
        assert predict(commas, typed) == ({"a": [5.678, 1.125]}, "")
        assert predict(commas, typed, decimal=",") == ({"a": [5.678, 1.125]}, "")
    mixed = workbook([["a", "b", "y"], [5.678, "7,6", 1], [1.125, 2.125, 2]])
    assert columns(train(mixed)) == {"a": [5.678, 1.125], "b": [7.6, 2.125]}
    assert list(columns(train(workbook([[850.5, 2020, "y"], [1, 2, 3], [4, 5, 6]])))) == [
        "850.5",
        "2020",
    ]


@pytest.mark.parametrize("codes", [("1.1", "1.10", "2"), ("01", "1", "1.0"), ("1e3", "1000", "7")])
def test_codes_are_kept_apart(train, predict, codes):
    split = train(column_of(*codes), categorical=["K"])
    expected = {f"k={code}": [code == each for each in codes] for code in codes}
    assert columns(split) == expected
    assert predict(split, column_of(*codes)) == (expected, "")


def test_a_code_that_a_spreadsheet_has_made_a_number_is_matched(train, predict):
    split = train(column_of("01", "02"), categorical=["k"])
    assert predict(split, workbook([["k"], [2], [1]])) == ({"k=02": [1, 0]}, "")
    commas = train("k;y\n0,5;1,5\n1,125;2\n", categorical=["k"])
    assert predict(commas, workbook([["k"], [1.125], [0.5]])) == ({"k=1,125": [1, 0]}, "")
    assert "'2.0', taken for '02'" in predict(split, column_of("2.0"))[1]
    both = train(column_of("01", "1"), categorical=["k"])
    assert "now holds numbers" in predict(both, workbook([["k"], [1]]))[1]


@pytest.mark.parametrize("word", ["None", "none", "-"])
def test_a_word_for_nothing_is_a_category_among_words_and_a_gap_among_numbers(train, word):
    split = train(column_of(*[word, "NA", "Brick", ""] * 2))
    assert split.encoder.shares["k"] == {"(missing)": 0.5, "Brick": 0.25, word: 0.25}
    assert columns(train(column_of(1, word, 3))) == {"k": [1, 2, 3], "k=(missing)": [0, 1, 0]}
    assert len(train(column_of(*[word, "", "b"] * 2), missing=[word]).encoder.shares["k"]) == 2


def test_codes_stay_text_in_a_chunk_that_has_no_words(train, monkeypatch):
    monkeypatch.setattr(*CHUNK_ROWS, 2)
    split = train(column_of("01", "01", *"ab" * 6).replace('\n"a",4', '\n# a remark\n"a",4'))
    assert split.encoder.shares["k"] == {"01": 2 / 14, "a": 6 / 14, "b": 6 / 14}
    assert split.train.y["y"].tolist() == list(range(14))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([5, 3, 9, 1], name="patient"),
        pd.Index([0, 1, 0, 1]),
        pd.MultiIndex.from_arrays([list("aabb"), [0.5, 1, 0.5, 1]], names=["site", None]),
    ],
)
def test_parquets_index_is_set_aside_and_its_categoricals_are_categories(train, predict, index):
    frame = pd.DataFrame({"k": pd.Categorical([10, 20, 30, 10]), "y": range(4)}).set_axis(index)
    split = train(frame.assign(tags=[["a"]] * 4))
    assert list(columns(split)) == ["k=10", "k=20", "k=30"]
    assert "Set aside as identifiers: '" in " ".join(split.notes)
    assert (
        predict(split, frame) == predict(split, column_of(10, 20, 30, 10)) == (columns(split), "")
    )
    assert columns(train(frame, numeric=["k"])) == {"k": [10, 20, 30, 10]}


def test_a_merged_cell_has_its_value_throughout(train):
    rows = [[None, "A title"], [None, "g", "a", "b", "y"], [None, "u", 1.5, 5, 1]]
    rows += [[None, None, None, 6, 2], [None, "v", 9, None, 3], [None, None, 2, 7, 4]]
    rows += [[None, None, 2021], [None, "v", 1, 1, None]]  # a heading, and a row with no target
    split = train(workbook(rows, "B1:E1", "B3:B4", "B5:B6", "C3:C4", "C5:D5", "C7:E7"))
    assert columns(split) == {"g=v": [0, 0, 1, 1], "a": [1.5, 1.5, 9, 2], "b": [5, 6, 9, 7]}


@pytest.mark.parametrize("trained", range(5))
def test_a_date_is_the_same_in_every_format(train, predict, trained):
    days = [datetime.date(2024, 1, 31), datetime.date(2024, 2, 29)] * 2
    frame = pd.DataFrame({"k": days, "y": range(4)})
    forms = [column_of(*days), frame, frame.astype({"k": "datetime64[ns]"})]
    forms += [workbook([["k", "y"], *frame.to_numpy().tolist()])]
    forms += [column_of(*(f"{day}T00:00:00" for day in days))]
    split = train(forms[trained])
    for form in forms:
        assert list(predict(split, form)[0].values()) == [[0, 29, 0, 29]]


def test_an_empty_line_in_one_column_is_a_row(train, predict):
    split = train("a,y\n1,1\n2,2\n6,3\n")
    for new in ("a\n1\n\n3\n", "a\r\n1\r\n \r\n3\r\n\r\n", workbook([["a"], [1], [None], [3]])):
        assert predict(split, new)[0] == {"a": [1, 2, 3]}
    assert predict(split, pd.DataFrame({"a": [1, None]}).to_csv(index=False))[0] == {"a": [1, 2]}


def as_r_writes(separator, quote='"'):
    header, *rows = ROWS
    lines = [[f"{quote}{name}{quote}" for name in header]]
    lines += [[f"{quote}{3 * i}{quote}", *row] for i, row in enumerate(rows)]
    return "".join(separator.join(line) + "\n" for line in lines)


FORMS = {
    "write.table": as_r_writes(" "),
    "write.table with tabs": as_r_writes("\t", quote=""),
    "write.table with commas": as_r_writes(","),
    "rownames": "rownames," + as_r_writes(",", quote=""),
    "spaces and tabs": "".join(f"{a}   {b}\t{y}\n" for a, b, y in ROWS),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "zip from a Mac": zipped(CLEAN, others=["data/", "__MACOSX/._table0.csv"]),
    "a packed workbook": zipped(workbook(ROWS)),
    "percent": "".join(f"{a},{b}{'%' * b.isdigit()},{y}\n" for a, b, y in ROWS),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_files_rows(train, predict, form):
    clean, split = train(CLEAN), train(FORMS[form])
    assert columns(split) == columns(clean) == predict(clean, FORMS[form])[0]
    np.testing.assert_array_equal(split.train.y, clean.train.y)


@pytest.mark.parametrize("separator", ["auto", "space"])
def test_spaces_and_tabs_may_be_mixed(train, separator):
    text = "".join(f'{y:7}{a:6}{b}\t"red {i % 2} cart"\n' for i, (a, b, y) in enumerate(ROWS[1:]))
    split = train(text, "0", header=False, separator=separator)
    assert split.train.x.to_numpy()[:2].tolist() == [[7.8, 70, 0], [7.1, 81, 1]]


def test_a_column_may_have_the_other_decimal_sign_if_that_leaves_no_doubt(train):
    assert columns(train("a;y\n1,5;0.5\n2,25;1.5\n")) == {"a": [1.5, 2.25]}
    with pytest.raises(ValueError, match=r"'2,250' in row 3.*data\.decimal"):
        train("a;y\n1,5;0.5\n2,250;1.5\n")


def test_an_inch_mark_may_stand_beside_a_cell_of_two_lines(train):
    split = train("k,remark,y\n" + 'big 5" disk,"one\ntwo",1\nsmall,none,2\n' * 2)
    assert columns(split) == {"k=small": [0, 1, 0, 1], "remark=one two": [1, 0, 1, 0]}


def test_the_decimal_sign_may_show_late(train):
    assert columns(train("a;y\n" + "1,100;1\n" * 2100 + "1,5;2\n"))["a"][-2:] == [1.1, 1.5]


def test_a_parquet_categorical_of_names_is_set_aside(train):
    frame = pd.DataFrame({"name": pd.Categorical(list("abcdef")), "a": range(6), "y": range(6)})
    assert list(columns(train(frame))) == ["a"]


def test_a_separator_may_be_any_character(train):
    assert columns(train(CLEAN.replace(",", "§"), separator="§")) == columns(train(CLEAN))


@pytest.mark.parametrize(
    "labels", [("1Bed", "2Bed", "Loft"), ("1st", "2nd", "3rd"), ("<18", "18-64", "65+")]
)
def test_labels_may_start_with_a_digit(train, labels):
    assert set(train(column_of(*labels * 2)).encoder.shares["k"]) == set(labels)


def test_a_refusal_lists_every_such_column(train):
    text = ",".join([*"abcdefg", "y"]) + "\n" + "".join(f"{i}kg," * 7 + "1\n" for i in range(4))
    with pytest.raises(ValueError, match=r"'0kg' in row 2.*'a', 'b', 'c', 'd', 'e', 'f', 'g'"):
        train(text)


def test_a_long_preamble_is_skipped_by_a_key_that_the_message_names(train, predict):
    preamble = [[f'!note_{i} = 5" disk'] for i in range(120)]
    text = "".join("\t".join(row) + "\n" for row in preamble + ROWS)
    for contents in (text, workbook(preamble + ROWS)):
        with pytest.raises(ValueError, match=r"data\.skip_rows"):
            train(contents)
        split = train(contents, skip_rows=120)
        assert columns(split) == columns(train(CLEAN)) == predict(split, contents, skip_rows=120)[0]
        assert split.train.y.index[0] == 122
        with pytest.raises(ValueError, match="is empty"):
            train(contents, skip_rows=500)
    with pytest.raises(ValueError, match=r"data\.skip_rows must"):
        train(text, skip_rows=-1)


def test_a_few_long_remarks_do_not_choose_the_separator(train):
    remarks = ("!note " + "one, two, three " * 100 + "\n") * 12
    assert list(columns(train(remarks + "a\tb\ty\n" + "0.5\t1\t2\n" * 9000))) == ["a", "b"]


def test_a_control_character_is_refused_however_late(train):
    with pytest.raises(ValueError, match="control characters"):
        train("k,y\n" + "word,1\n" * 20_000 + "wo\x02rd,2\n")


@pytest.mark.parametrize("block_bytes", [1, 16])
def test_a_fault_is_found_wherever_it_lies_among_the_blocks(train, monkeypatch, block_bytes):
    monkeypatch.setattr(*SCANNED_BYTES, block_bytes)

    def table_with(line, row):
        return "a,b,y\n" + "\n".join(line if i == row else f"{i},7,{i}" for i in range(9))

    for row in range(9):
        with pytest.raises(ValueError, match=f"Row {row + 2} .* has 2 cell"):
            train(table_with("1,2", row))
        with pytest.raises(ValueError, match="control characters"):
            train(table_with("1,2,3\x02", row))
        assert columns(train(table_with(f'{row},"7\n",0', row)))["a"] == list(range(9))


def test_a_unit_that_every_cell_has_is_noted_and_must_not_change(train, predict):
    prices = train(column_of("$11,387.00", "-$2.50", "", "$3.00"))
    assert columns(prices) == {"k": [11387, -2.5, 3, 3], "k=(missing)": [0, 0, 1, 0]}
    assert "'k' is in $." in prices.notes
    assert columns(train(column_of("1.200,50 €", "3,25 €"))) == {"k": [1200.5, 3.25]}
    assert "'k' is in %." in train("k,y\n5%,1\n6%,2\n", "k").notes
    with pytest.raises(ValueError, match=r"'k' is in €, but was in \$"):
        predict(prices, column_of("€5"))
    shares = train(column_of("42%", "7.5%"))
    assert predict(shares, column_of("10 %")) == ({"k": [10]}, "")
    assert "check their scale" in predict(shares, workbook([["k"], [0.42]]))[1]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (zipped(CLEAN, CLEAN), "several files: 'table0.csv'"),
        (FORMS["gzip"][:-12], "cut short.*packed"),
        (FORMS["xz"][:30] + bytes(30), "cut short.*packed"),
        (gzip.compress(FORMS["gzip"]), "is binary"),
    ],
    ids=["two files", "gzip", "xz", "packed twice"],
)
def test_a_bad_packed_file_is_refused(train, contents, message):
    with pytest.raises(ValueError, match=message):
        train(contents)


@pytest.mark.slow
def test_the_limit_counts_the_unpacked_size(train, monkeypatch):
    monkeypatch.setattr(hardware, "free_bytes", lambda device: 1e8)
    # Its damaged end would be met only if all 10 GB were unpacked.
    endless = gzip.compress(bytes(10**7)) * 1000 + b"damaged"
    long_cells = pd.DataFrame({"k": [f"{i}" * 10**7 for i in range(4)], "y": range(4)})
    for contents in (endless, gzip.compress(bytes(10**7)), zipped(bytes(10**7)), long_cells):
        with pytest.raises(ValueError, match=r"Reading .* needs about [\d.]+ GB"):
            train(contents)


@pytest.mark.slow
def test_a_wide_file_is_read(train):
    values = np.arange(3 * 32_768).reshape(3, -1) / 8
    text = "\n".join(",".join(map(str, row)) for row in [[f"c{j}" for j in range(32_768)], *values])
    np.testing.assert_array_equal(train(text, "c0").train.x, values[:, 1:])

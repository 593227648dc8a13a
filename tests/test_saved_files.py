"""Files as surveys, accounts, spreadsheets and other programs save them."""

import datetime
import gzip
import io
import json
import pickle
import sqlite3
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import torch
from sklearn.datasets import dump_svmlight_file

from .internals import features_of, from_table, hardware
from .problems import QUICK, TABLE

SMALL = pd.DataFrame({"a": [1.5, 2.0, -4.0], "y": [1.0, 2.0, 3.0]})
A_FEW_LINES = 800  # characters, less the file's path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def train(path):
    def train(contents, target="y", **keys):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return from_table(str(path), target, test_fraction=0, **keys)

    return train


@pytest.fixture
def predict(path):
    def predict(split, contents, **keys):
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return features_of(split.encoder, str(path), **keys)[0].to_dict("list")

    return predict


@pytest.fixture
def features(train, predict):
    """The features that `train` makes of a file, which `predict` must make of it too."""

    def features(contents, target="y", **keys):
        split = train(contents, target, **keys)
        shared = {key: keys[key] for key in keys.keys() & {"sheet", "decimal"}}
        assert predict(split, contents, **shared) == split.train.x.to_dict("list")
        return split.train.x.to_dict("list")

    return features


def column_of(*cells):
    return "k,y\n" + "".join(f'"{cell}",{i}\n' for i, cell in enumerate(cells))


def indicators(cells):
    labels = sorted(set(cells))
    return {f"k={each}": [cell == each for cell in cells] for each in labels[len(labels) == 2 :]}


def binary(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "labels", [("Acme™", "Bolt®"), ("‹10k€", "›10k€"), ("Å", "Ö"), ("“x”", "„y“"), ("£", "°", "µ")]
)
def test_a_label_is_the_same_in_every_encoding(train, predict, labels, encoding):
    cells = labels * 20
    text = "k,y\n" + "".join(f"{cell},{i}\n" for i, cell in enumerate(cells))
    split = train(text.encode(encoding))
    assert split.train.x.to_dict("list") == indicators(cells)
    assert predict(split, text.encode("utf-8-sig")) == predict(split, text) == indicators(cells)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(train, encoding):
    text = "k,y\n" + f"{'a' * 300},1\n" * 1000 + "é,2\n"
    assert list(train(text.encode(encoding)).train.x) == ["k=é"]


@pytest.mark.parametrize("name", ["BMI", "ID3", "MZ", "PAR1", "<OPEN>", "[mm]", "%fat", "{a}"])
def test_a_first_name_is_not_taken_for_a_formats_mark(features, name):
    assert features(f"{name},y\n1.5,1\n2,2\n") == {name: [1.5, 2]}


@pytest.mark.parametrize(
    "labels",
    [
        ("1. Low", "2. High"),
        ("1 Low", "2 Medium", "3 High"),
        ("1) No", "2) Yes"),
        ("(1) No", "(2) Yes"),
        ("0 = never", "1 = often", "-9 = refused"),
        ("1.1 Farming", "1.2 Fishing", "2.1 Mining"),
        ("1. Agree", "2. Agree", "3. Other"),
        ("1 - Poor", "2", "3", "4", "5 - Good"),
        ("1 Poor", "2", "3", "4", "5 Good"),
        [f"{i} {letter}" for i, letter in enumerate("abcdefghijklmn")],
        ("1 (Worst)", "2", "3 (Best)"),
        ("(1)", "(2)", "(3)"),
        ("18-", "19-64", "65+"),
    ],
)
def test_numbered_labels_are_categories(features, labels):
    assert features(column_of(*labels * 3)) == indicators(labels * 3)


def test_numbered_labels_that_all_differ_are_set_aside(features):
    text = "a,k,y\n" + "".join(f"{i},{i}. Question,{i}\n" for i in range(5))
    assert features(text) == {"a": [0, 1, 2, 3, 4]}


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ('a town y\n1.5 "Hill, North" 1\n2 "Vale, South" 2\n', "town=Vale, South"),
        ('"a" "town" "y"\n1.5 "Hill, N" 1\n2 "Vale, S" 2\n', "town=Vale, S"),
        ('town   a  y\n"a;b"  1.5  1\n"c|d"  2    2\n', "town=c|d"),
        ("a b y\n1.5\t0 1\n2\t1 2\n", "b"),
        ("a b y\n1.5 0\t1\n2 \t 1 2\n", "b"),
        ("a\tb\ty\n1.5 0 1\n2 1 2\n", "b"),
        ("a b y\n1,5 0,0 1\n2,0 1,0 2\n", "b"),
    ],
)
def test_spaces_part_the_columns_whatever_the_cells_hold(features, text, second):
    assert features(text) == {"a": [1.5, 2], second: [0, 1]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("room no\ty\nRoom 1\t1\nRoom 2\t2\n", {"room no=Room 2": [0, 1]}),
        ("at\ty\n" + "48.1 11.5\t1\n52.5 13.4\t2\n" * 2, {"at=52.5 13.4": [0, 1] * 2}),
        ("net income\ty\n1\t1.5\t1\n2\t2\t2\n3\t4\t2\n", {"net income": [1.5, 2, 4]}),
        ("a b, y\n1.5, 1\n2, 2\n", {"a b": [1.5, 2]}),
        ("y\na,y\n1.5,1\n2,2\n", {"a": [1.5, 2]}),
    ],
)
def test_spaces_within_cells_part_nothing(features, text, expected):
    assert features(text) == expected


def test_r_may_write_row_names_beside_commas_in_quotes(features):
    text = '"k" "y"\n"1" "Hill, N" 1\n"2" "Vale, S" 2\n"3" "Hill, N" 2\n'
    assert features(text) == {"k=Vale, S": [0, 1, 0]}


def test_a_word_of_a_name_does_not_make_spaces_the_separator(train):
    with pytest.raises(ValueError, match=r"no column 'price'.*'sale price'"):
        train("a,sale price\n1,2\n3,4\n", "price")


@pytest.mark.slow
@pytest.mark.parametrize(("separator", "within"), [",;", "\t;", ",|", "\t,", ", "])
def test_a_header_may_be_longer_than_any_sample(features, separator, within):
    names = [within.join([f"k__Bacteria{j}", "p__Firmicutes", "g__C"]) for j in range(2500)]
    table = pd.DataFrame(np.arange(7500).reshape(3, -1) / 8, columns=names)
    text = table.assign(y=[1, 2, 3]).to_csv(sep=separator, index=False)
    assert features(text) == table.to_dict("list")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ((" $(4,533.75)", " $-   ", " $1,200.50 "), [-4533.75, 0, 1200.5]),
        (("(1.32)", "2.5", "(7)"), [-1.32, 2.5, -7]),
        (("($4.50)", "$ -", "$   (3.00)", "-$2.25"), [-4.5, 0, -3, -2.25]),
        (("(1.234,50 €)", " -   € ", "-   3,25 € ", "(2,00) €"), [-1234.5, 0, -3.25, -2]),
        (("£–", "£(1.5)", "£2"), [0, -1.5, 2]),
        (("(5.5%)", "(2)%", "7%"), [-5.5, -2, 7]),
        (("1.234,56-", "7,50", "0,25-"), [-1234.56, 7.5, -0.25]),
        (("$1,200.00", "300.00", "(40.00)"), [1200, 300, -40]),
        (("(1,200.5)", "(300.25)") * 3, [-1200.5, -300.25] * 3),
    ],
)
def test_the_numbers_of_accounts_are_read(features, train, cells, values):
    assert features(column_of(*cells)) == {"k": values}
    assert train(column_of(*cells), "k").train.y["k"].tolist() == values


def test_a_control_character_is_blamed_by_its_row(train):
    with pytest.raises(ValueError, match=r"control characters \(see row 42\)"):
        train("k,y\n" + "word,1\n" * 40 + "wo\0rd,2\n")


def test_a_bare_dash_among_brackets_may_be_zero_or_a_gap(train, features):
    text = column_of("(1.50)", "-", "3.50")
    with pytest.raises(ValueError, match=r"'-' in row 3.*zero or a gap.*data\.missing"):
        train(text)
    gap = {"k=(missing)": [0, 1, 0]}
    assert features(text, missing=["-"]) == {"k": [-1.5, 1, 3.5]} | gap
    assert features(column_of("$1", "$-", "$3"), missing=["$-"]) == {"k": [1, 2, 3]} | gap


@pytest.mark.parametrize(
    ("cells", "blamed"),
    [
        (("$1.50", "$(2.00)", "ask", "$3"), "'ask' in row 4"),
        (("$1.50", "€2", "$3", "$4"), "'€2' in row 3"),
        (("0.42", "5%", "6%"), "'0.42' in row 2"),
        (("1.5", "2.5", "6%"), "'6%' in row 4"),
        (("1,5", "2,5", "3,5x"), "'3,5x' in row 4"),
        (("(1.5)", "(2.5", "3"), r"'\(2.5' in row 3"),
        (("1 kg", "2 kg", "500 g") * 3, "'1 kg' in row 2"),
        (("5%", "-%", "6%"), "'-%' in row 3"),
    ],
)
def test_the_cell_at_fault_is_blamed(train, predict, cells, blamed):
    text = "k;y\n" + "".join(f"{cell};0.5\n" for cell in cells)
    with pytest.raises(ValueError, match=f"has {blamed}"):
        train(text)
    with pytest.raises(ValueError, match=f"has {blamed}"):
        predict(train(column_of(1, 2)), text)


@pytest.mark.parametrize("word", ["NA", "null", "?", "N/A", "NaN", "Na"])
def test_a_word_for_a_gap_is_a_label_in_a_column_of_categories(features, word):
    text = "k,a,y\n" + f"EU,1,1\n{word},{word},2\n,3,3\n#N/A,2,4\n"
    expected = {"k=(missing)": [0, 0, 1, 1], "k=EU": [1, 0, 0, 0], f"k={word}": [0, 1, 0, 0]}
    expected |= {"a": [1, 2, 3, 2], "a=(missing)": [0, 1, 0, 0]}
    assert features(text, categorical=["k"]) == expected
    for keys in ({}, {"categorical": ["k"], "missing": [word]}):
        assert features(text, **keys) == {k: expected[k] for k in ("k=EU", "a", "a=(missing)")}


@pytest.mark.parametrize(
    "text", ["y,k,,\n1,EU\n2,NA\n", "k,y\nEU,1,,\nNA,2,,\n", 'k y\n"EU" 1\n# a remark\n"NA" 2\n']
)
def test_such_a_label_is_kept_in_rows_of_any_shape(features, text):
    assert features(text, categorical=["k"]) == {"k=NA": [0, 1]}


def test_such_a_label_is_kept_beside_empty_lines(train, predict):
    split = train(column_of("EU", "NA", ""), categorical=["k"])
    assert predict(split, "k\n\nNA\n\nEU\n")["k=NA"] == [0, 1, 0, 0]
    assert predict(split, "a,k\n,\n1,NA\n")["k=NA"] == [0, 1]


def test_such_a_label_is_kept_in_typed_files(features):
    table = pd.DataFrame({"k": ["EU", "NA"], "y": [1, 2]})
    forms = [table.to_parquet(), table.to_json(orient="records", lines=True)]
    for contents in (*forms, binary(lambda file: table.to_excel(file, index=False))):
        assert features(contents, categorical=["k"]) == {"k=NA": [0, 1]}


def test_a_model_that_has_no_such_label_takes_the_word_for_a_gap(train, predict):
    split = train(column_of("EU", "", "US"), categorical=["k"])
    assert predict(split, column_of("NA", "?", "US"))["k=(missing)"] == [1, 1, 0]


def svmlight(**options):
    return binary(lambda file: dump_svmlight_file([[0, 0], [13, 0.5]], [1, -1], file, **options))


def sqlite():
    connection = sqlite3.connect(":memory:")
    SMALL.to_sql("rows", connection)
    contents = connection.serialize()
    connection.close()
    return contents


ARFF = "% a remark\n%\n\n@RELATION r\n@attribute a numeric\n@attribute y real\n@data\n1,2\n3,4\n"
OTHER_FORMATS = [
    ("svmlight", "+1 1:13 2:0.5\n-1 1:14 3:1e-3\n"),
    ("svmlight", "2.5E-1 qid:3 1:13 # a remark\r\n1 qid:3 2:1\r\n"),
    ("svmlight", svmlight(comment="ours")),
    ("svmlight", gzip.compress(svmlight())),
    ("ARFF", ARFF),
    ("ARFF", ARFF.lower().encode("utf-16")),
    ("Feather", binary(SMALL.to_feather)),
    ("HDF5", b"\x89HDF\r\n\x1a\n" + bytes(64)),
    ("MATLAB", binary(lambda file: scipy.io.savemat(file, {"x": SMALL.to_numpy()}))),
    ("Matrix Market", binary(lambda file: scipy.io.mmwrite(file, SMALL.to_numpy()))),
    ("PDF", b"%PDF-1.7\n%\xe2\xe3\n1 0 obj\n"),
    ("pickle", pickle.dumps(SMALL)),
    ("PyTorch", binary(lambda file: torch.save(torch.ones(3), file))),
    *[("plain JSON", SMALL.to_json(orient=each)) for each in ("columns", "records", "split")],
    ("plain JSON", SMALL.to_json(orient="values")),
    ("plain JSON", SMALL.to_json(indent=2)),
    ("plain JSON", json.dumps(SMALL.to_dict("list"))),
    ("R data", gzip.compress(b"X\n\0\0\0\3\0\4\3\1")),
    ("R data", gzip.compress(b"RDX3\nX\n\0\0\0\3")),
    ("SAS", bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"),
    ("SPSS", b"$FL2@(#) IBM SPSS STATISTICS"),
    ("SQLite", sqlite()),
    ("Stata", binary(SMALL.to_stata)),
    ("Stata", binary(lambda file: SMALL.to_stata(file, version=118))),
    ("XML", SMALL.to_xml(parser="etree").encode("utf-8-sig")),
    ("HTML", SMALL.to_html()),
]


@pytest.mark.parametrize(("name", "contents"), OTHER_FORMATS, ids=[n for n, _ in OTHER_FORMATS])
def test_another_format_is_refused_by_name(train, predict, name, contents):
    message = f"in the format [^,]*{name}.*CSV, TSV, Excel, Parquet, NumPy or JSON Lines"
    with pytest.raises(ValueError, match=message):
        train(contents)
    with pytest.raises(ValueError, match=message):
        predict(train("1,2\n3,4\n", "0", header=False), contents)


LINES = (
    '{"a": 0.1, "k": "Ö, 1", "m": {"b": true}, "tags": ["t"], "y": 1}\n\n'
    '{"y": 2, "k": "b", "a": null, "m": {"b": false}, "tags": ["t"]}\n'
    '{"k": "b", "a": "0.5", "m": {"b": true}, "tags": ["t"], "y": 3}\n'
)


@pytest.mark.parametrize(
    "contents",
    [
        LINES,
        LINES.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(LINES.encode()),
        f"```json\n// a remark\n{LINES}```\n",
    ],
    ids=["plain", "from Windows", "packed", "pasted"],
)
def test_json_lines_is_read(features, contents):
    expected = {"a": [0.1, 0.3, 0.5], "k=Ö, 1": [1, 0, 0], "m.b": [1, 0, 1]}
    assert features(contents) == expected | {"a=(missing)": [0, 1, 0]}


def test_json_lines_may_have_one_row_and_names_a_bad_one(train, predict):
    split = train(SMALL.to_csv())
    assert predict(split, '{"more": [1], "a": 7}') == {"a": [7]}
    with pytest.raises(ValueError, match=r"'a', which .* lacks"):
        predict(split, '{"b": 7}')
    for bad in ('{"a": 1, "y', "[1, 2]"):
        with pytest.raises(ValueError, match=r"Row 5 .* not a whole JSON object"):
            train(LINES + bad)
    with pytest.raises(ValueError, match="'some' in row 4"):
        train(LINES.replace('"0.5"', '"some"'))


def workbook(change, other_first=True):
    """A workbook with a table in the sheet "data", after `change(data, other)`."""
    book = openpyxl.Workbook()
    data, other = book.active, book.create_sheet("other", 0 if other_first else 1)
    data.title, other["A1"] = "data", "A remark"
    for row in [list(SMALL), *SMALL.to_numpy().tolist()]:
        data.append(row)
    change(data, other)
    return binary(book.save)


def test_a_name_with_a_zero_exponent_finds_the_same_number_in_a_workbook(train, predict):
    """Stored models may know a workbook's header 1.5 as "1.5e0"."""
    split = train("1.5e0,y\n1,1\n2,2\n")
    book = workbook(lambda data, other: put(data, "A1", 1.5))
    assert predict(split, book, sheet="data") == {"1.5e0": [1.5, 2, -4]}


def put(sheet, place, value, number_format="General"):
    sheet[place], sheet[place].number_format = value, number_format


def copy_as(state):
    def change(data, _):
        copy = data.parent.copy_worksheet(data)
        copy.title, copy.sheet_state, copy["A2"] = "copy", state, 99

    return change


EXTREME_DATES = [(-1e20, "yyyy-mm-dd"), (1e12, "[h]:mm:ss"), (-1e20, "[h]:mm:ss")]
ELSEWHERE = [
    lambda _, other: put(other, "XFD1048576", "stray"),
    lambda data, _: data.parent.create_sheet("empty"),
    copy_as("hidden"),
    copy_as("veryHidden"),
    *(lambda _, other, cell=cell: put(other, "B2", *cell) for cell in EXTREME_DATES),
]


@pytest.mark.parametrize("other_first", [True, False])
@pytest.mark.parametrize("change", ELSEWHERE)
def test_what_is_on_another_sheet_does_not_matter(features, change, other_first):
    contents = workbook(change, other_first)
    assert features(contents) == features(contents, sheet="data") == {"a": [1.5, 2, -4]}


def test_a_sheet_is_asked_for_only_among_visible_ones(train, features):
    with pytest.raises(ValueError, match=r"Name one with data\.sheet"):
        train(workbook(copy_as("visible")))
    assert features(workbook(copy_as("hidden")), sheet="copy") == {"a": [99, 2, -4]}


@pytest.mark.parametrize("cell", EXTREME_DATES)
def test_an_extreme_date_in_the_table_is_blamed_by_its_row(train, cell):
    with pytest.raises(ValueError, match=r"Row 3 of the sheet 'data' .* out of range"):
        train(workbook(lambda data, _: put(data, "A3", *cell)))


def test_a_date_past_the_calendar_is_read_as_its_number(features):
    def change(data, _):
        put(data, "A3", 20240131, "yyyy-mm-dd")
        put(data, "C1", "until")
        put(data, "C2", datetime.datetime(9999, 12, 31))

    assert features(workbook(change), drop=["until"]) == {"a": [1.5, 20240131, -4]}


@pytest.mark.parametrize("stray", ["stray", 7])
def test_a_stray_cell_beside_and_below_the_table_adds_no_rows(features, stray):
    assert features(workbook(lambda data, _: put(data, "Z300", stray))) == {"a": [1.5, 2, -4]}


def test_a_far_cell_on_the_needed_sheet_is_named_as_the_cause(train, monkeypatch):
    with pytest.raises(ValueError, match=r"sheet 'data' .* stray cell far from its table"):
        train(workbook(lambda data, _: put(data, "XFD1048576", "stray")), sheet="data")
    monkeypatch.setattr(hardware, "free_bytes", lambda device: 1e8)
    with pytest.raises(ValueError, match=r"needs about .* stray cell far from its table"):
        train(workbook(lambda data, _: put(data, "CZ21000", "stray")))


def test_an_open_document_workbook_is_read(features):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string" office:string-value="{value}"/>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = [list(SMALL), *SMALL.to_numpy().tolist()]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{body}</table:table>')
    assert features(buffer.getvalue()) == {"a": [1.5, 2, -4]}


LONG = "long " * 400


def wide(*cells, count=40):
    """A table of many columns with long names, each of which holds `cells`."""
    table = pd.DataFrame({f"{LONG[:300]}{j}": cells for j in range(count)})
    return table.assign(y=range(len(cells))).to_csv(index=False)


@pytest.mark.parametrize(
    ("contents", "target", "cause"),
    [
        (wide("1", "2", LONG), "y", "not a plain number.* and 30 more"),
        (wide("a", "a"), "y", "at least one feature"),
        (wide("1", "inf"), "y", "not finite"),
        (wide("1", "2"), LONG, "no column"),
        (f"{LONG},{LONG},y\n1,2,3\n", "y", "repeats"),
        (f"a,y\n1,{LONG}\n2,{LONG}\n", "y", "If it holds classes"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_refusal_is_a_few_lines_long(train, path, contents, target, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        train(contents, target)
    assert len(str(refusal.value).replace(str(path), "")) < A_FEW_LINES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trained", "new"),
    [(["No", "no", LONG, LONG] * 2, ["yes"]), (["1%", "", "2%"], ["1", ""])],
    ids=["categories", "units and gaps"],
)
def test_notes_do_not_grow_with_the_table(train, path, trained, new):
    counts = []
    for count in (20, 40):
        split = train(wide(*trained, count=count))
        path.write_text(wide(*new, count=count))
        notes = [*split.notes, *features_of(split.encoder, str(path))[1]]
        assert max(map(len, notes)) < A_FEW_LINES
        assert f"There are {count - 12} more such notes." in notes
        counts.append(len(notes))
    assert counts[0] == counts[1]


@pytest.mark.slow
def test_the_commands_give_one_result_for_a_table_in_any_form(run, table, no_report):
    table = table.round(2).assign(brand=["Acme™", "‹10k€"] * 30, mood=["1. Low", "2. High"] * 30)
    accounts = table.assign(a=[f"$({-a})" if a < 0 else f"${a}" for a in table["a"]])
    forms = [
        table.to_csv(index=False).encode("utf-8-sig"),
        accounts.to_csv(index=False).encode(),
        table.to_csv(index=False, sep=" ", decimal=",").encode("cp1252"),
        table.to_json(orient="records", lines=True).encode(),
    ]
    results = []
    for contents in forms:
        with open("table.csv", "wb") as file:
            file.write(contents)
        run("train", *TABLE, *QUICK, "overwrite=true")
        run("predict", "model_path=out/model.pt", "data.path=table.csv")
        results.append(pd.read_csv("predictions.csv"))
        pd.testing.assert_frame_equal(results[-1], results[0])
    assert np.corrcoef(results[0]["prediction"], table["y"])[0, 1] > 0.95


@pytest.mark.parametrize("separator", [",\t", ";\t", "|\t"])
@pytest.mark.parametrize("cells", [("1", "2", "4"), ("1.5", "2.25", "4.5")])
def test_a_tab_after_each_separator_only_lines_the_columns_up(features, separator, cells):
    rows = [("a", "b", "y"), *((cell, "7" + cell, "0.5") for cell in cells)]
    expected = {"a": [*map(float, cells)], "b": [float("7" + cell) for cell in cells]}
    assert features("".join(separator.join(row) + "\n" for row in rows)) == expected


@pytest.mark.parametrize("row", ["{}.5,0|0|{},3", "{}.5,0;0;{},3", "{}.5\t8:0{}\t3", "{}.5\t8:0{}"])
def test_signs_inside_the_cells_of_a_file_with_no_header_stay_there(train, row):
    split = train("".join(row.format(i, i % 2) + "\n" for i in range(8)), "0", header=False)
    assert split.train.y["x0"].tolist() == [i + 0.5 for i in range(8)]
    assert split.train.table["x1"].nunique() == 2


@pytest.mark.parametrize(
    ("training", "new", "expected"),
    [
        ("1,5;2,3\n2,5;1,1\n3,75;0,5\n", "1,5\n2,25\n", {"x0": [1.5, 2.25]}),
        ("1,5;2,3\n2,5;1,1\n3,75;0,5\n", "# new\n1,5\n(2,25)\n", {"x0": [1.5, -2.25]}),
        ("1,5 €;2,3\n2,5 €;1,1\n3,75 €;0,5\n", "1,5 €\n2,25 €\n", {"x0": [1.5, 2.25]}),
        ("New York;1\nSan Jose;2\n" * 2, "San Jose\nNew York\n", {"x0=San Jose": [1, 0]}),
    ],
)
def test_one_input_with_no_header_is_not_split_in_two(train, predict, training, new, expected):
    assert predict(train(training, "1", header=False), new) == expected


def test_a_mistyped_cell_does_not_split_one_input_in_two(train, predict):
    with pytest.raises(ValueError, match="'2,2x' in row 2"):
        predict(train("1,5;2,3\n2,5;1,1\n3,75;0,5\n", "1", header=False), "1,5\n2,2x\n3,5\n")


def test_a_sign_after_a_comma_shows_that_it_separates_cells(train, predict):
    split = train("1,5;2,3\n2,5;1,1\n3,75;0,5\n", "1", header=False)
    assert predict(split, "1,5\n2,-25\n") == {"x0": [1, 2]}


def test_whole_numbers_that_all_have_brackets_and_recur_are_labels(features):
    cells = ["(212)", "(415)", "(1994)"] * 3
    assert features(column_of(*cells)) == indicators(cells)


def test_notes_on_a_few_numbers_make_no_scale(train):
    with pytest.raises(ValueError, match=r"'10 \(est\)' in row 2"):
        train(column_of("10 (est)", "12 (approx)", *["10", "11", "12", "13"] * 5))


def test_labels_that_hold_other_separators_do_not_outvote_the_tabs(features):
    # Spaces also split this header and these rows into equally many cells.
    text = "y\tgene set\tnet income\n" + "1,03 €\ta;b;c\t0,5 €\n2,03 €\td;e;f\t1,5 €\n" * 3
    assert features(text) == {"gene set=d;e;f": [0, 1] * 3, "net income": [0.5, 1.5] * 3}

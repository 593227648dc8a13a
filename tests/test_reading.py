"""Tables as people save them give the clean file's rows, or a message that names the cause."""

import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from .internals import features_of, from_table, hardware

CLEAN = pd.DataFrame(
    {
        "größe": [1.5, -2.25, 1234.5, 0.125, 7.0, 3.5],
        "kind": ["a b", "c", "c", "a b", "c", "a b"],
        "count": [3, 1, 2, 1000, 5, 3],
        "y": [0.5, 1.75, -3.0, 4.5, 2.0, 1e-7],
    }
)


def csv(frame=CLEAN, **options):
    return frame.to_csv(**({"index": False} | options))


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(buffer):
    with pd.ExcelWriter(buffer) as writer:
        pd.DataFrame({"notes": ["none"]}).to_excel(writer, sheet_name="about")
        CLEAN.to_excel(writer, sheet_name="data", startrow=3, startcol=2)
        writer.sheets["data"]["A1"] = "A title"


def read(folder, contents, target="y", **options):
    path = folder / "table"
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return from_table(str(path), target, test_fraction=0, **options)


def assert_same_rows(split, expected):
    assert list(split.train.x) == list(expected.train.x)
    np.testing.assert_array_equal(split.train.x, expected.train.x)
    np.testing.assert_array_equal(split.train.y, expected.train.y)


FORMS = {
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "spaces": csv(sep=" ").replace("\n", "  \n "),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "grouped digits": csv().replace("1234.5", '"1,234.5"').replace("1000", '"1,000"'),
    "grouped by points": csv(sep=";", decimal=",")
    .replace("1234", "1.234")
    .replace("1000", "1.000"),
    "declared separator": "sep=;\n" + csv(sep=";"),
    "byte-order mark": csv().encode("utf-8-sig"),
    "utf-16": csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": csv().encode("utf-16-le"),
    "cp1252": csv(lineterminator="\r\n").encode("cp1252"),
    "utf-32": csv().encode("utf-32"),
    "ctrl-z": csv() + "\x1a",
    "old mac": csv(lineterminator="\r"),
    "padded": csv().replace(",", " \u00a0,  "),
    "title": "Results, 2024\nExported,1,by,me\n\n" + csv(),
    "empty rows": "\n" + csv().replace("\n", "\n\n,,,\n"),
    "trailing commas": csv().replace("\n", ",\n"),
    "comment": csv().replace("\n7.0", "\n# checked\n7.0"),
    "footer": csv() + "Total,,1014,5.75\nSource: ours\n",
    "index": csv(index=True),
    "letter case": csv(CLEAN.rename(columns={"y": "Y"})).replace("c,1,", "C,1,"),
    "spelling": csv().replace("c,1,", "ｃ.,１,"),
    "a date and a remark": csv(CLEAN.assign(day="15.01.2024", remark="ok")),
    "times": csv(CLEAN.assign(at=[f"Mon Jan {i} 10:00:00 2020" for i in range(6)])),
    "line breaks": csv(CLEAN.assign(remark="one of many lines\nof the same remark")),
    "excel": binary(workbook),
    "parquet": binary(CLEAN.set_axis([9, 8, 1, 2, 3, 5]).to_parquet),
    "records": binary(lambda file: np.save(file, CLEAN.to_records(False, {"kind": "U3"}))),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_files_rows(tmp_path, form):
    clean = read(tmp_path, csv())
    assert clean.train.x.to_numpy()[2].tolist() == [1234.5, 1, 2]
    assert_same_rows(read(tmp_path, FORMS[form]), clean)


def test_arrays_and_files_without_a_header(tmp_path):
    numbers = CLEAN.drop(columns="kind")
    x, y = numbers.to_numpy()[:, :2], numbers["y"].to_numpy()
    expected = read(tmp_path, binary(lambda file: np.savez(file, x=x, y=y)))
    np.testing.assert_array_equal(expected.train.x, x)
    assert_same_rows(read(tmp_path, binary(lambda file: np.save(file, numbers)), "-1"), expected)
    assert_same_rows(read(tmp_path, csv(numbers, header=False), "2", header=False), expected)


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(
    names=st.lists(
        st.from_regex(r"[a-hé][a-h,;é]{0,5}", fullmatch=True), min_size=1, max_size=4, unique=True
    ),
    data=st.data(),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "A title\n", "A title\n\n"]),
)
def test_any_numbers_come_back_exactly(
    tmp_path_factory, names, data, separator, decimal, encoding, ending, title
):
    row = st.tuples(*[st.floats(-1e300, 1e300)] * (len(names) + 1))
    frame = pd.DataFrame(data.draw(st.lists(row, min_size=2, max_size=8)), columns=[*names, "y"])
    frame.loc[0, "y"] = 0.5  # which settles what a comma is
    text = title + csv(frame, sep=separator, decimal=decimal, lineterminator=ending)
    rows = read(tmp_path_factory.mktemp("any"), text.encode(encoding)).train
    assert list(rows.x) == names
    np.testing.assert_array_equal(np.c_[rows.x, rows.y], frame)


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(text=st.text('ay12.,;"\n\t -#', max_size=30), start=st.sampled_from(["", "a,y\n1,2\n"]))
def test_any_text_is_read_or_refused_in_our_own_words(tmp_path_factory, text, start):
    folder = tmp_path_factory.mktemp("any")
    try:
        rows = read(folder, start + text).train
    except ValueError as error:
        assert str(folder) in str(error)
    else:
        assert np.isfinite(np.c_[rows.x, rows.y]).all()


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        ("a,y\n", "no rows"),
        ("y\n1\n2\n", "at least one feature"),
        ("a,a,y\n1,2,3\n", "repeats the column name"),
        ("a,y\n1,2,3\n4,5,6\n", "Row 2 .* has 3 cell"),
        ("a,b,y\n1,2,3\n4,5,6\n7,8", "Row 4 .* cut short"),
        ('a,y\n1,2\n"3,4\n5,6\n', "never ends.* row 3"),
        ("1,2\n3,4\n", "data.header=false"),
        ("a,y\n1,low\n2,high\n", "'low' in row 2.* check data.target"),
        ("a,y\n1,2\n2,3\noops,4\n", "'oops' in row 4.* data.missing.* data.categorical"),
        ("a,y\n1 kg,2\n2 kg,3\n1 kg,4\n2 kg,4\n", "'1 kg' in row 2"),
        ("a,y\n$1,2\n5%,3\n", r"'\$1' in row 2"),
        ("a,y\n1,2\ninf,3\n", "row 3, which is not finite"),
        ('a,b,y\n1.125,"1,0",1.375\n2.125,"2,0",3\n', "seems to have decimal commas"),
        ('a,b,y\n"1,200",0.5,0.5\n"3,50",0.5,1\n', "'1,200' in row 2.* data.decimal"),
        ("a,y\nR$ 1,2\n3 square metres,3\n", "not a plain number"),
        ("a;y\n1,234;2\n5;3\n", "'1,234' in row 2.* data.decimal"),
        (b"\x1f\x8b\x08\x00\x00", "is binary"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "is binary"),
        (FORMS["excel"][:900], "damaged"),
        (FORMS["parquet"][:900], "damaged"),
        (FORMS["records"][:-9], "damaged"),
        (binary(lambda file: np.save(file, np.array([[None]]))), "not a plain NumPy"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_file_is_refused(tmp_path, contents, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, contents)


def test_the_keys_settle_what_is_open(tmp_path):
    def features(text, **options):
        return read(tmp_path, text, **options).train.x.to_dict("list")

    assert features("a;y\n1,234;2\n5;3\n", decimal=",") == {"a": [1.234, 5]}
    assert features("a;y\n1,234;2\n5;3\n", decimal=".") == {"a": [1234, 5]}
    filled = {"a": [1, 3, 2, 2], "a=(missing)": [0, 0, 1, 1]}
    assert features("a,y\n1,2\n3,3\noops,4\n-9.0,5\n", missing=["oops", -9]) == filled
    assert features("a,y\n1,2\n3,3\n", categorical=["a"]) == {"a=3": [0, 1]}
    assert features("id,y\n1,2\n3,3\n2,1\n", numeric=["id"]) == {"id": [1, 3, 2]}
    assert features("é,y\n1,2\n3,3\n".encode("cp850"), encoding="cp850") == {"é": [1, 3]}
    assert features("prix €,y\n1,2\n3,3\n", encoding="utf-8") == {"prix €": [1, 3]}
    with pytest.raises(ValueError, match="no encoding 'cp9'"):
        read(tmp_path, csv(), encoding="cp9")
    with pytest.raises(ValueError, match="unknown encoding"):
        read(tmp_path, FORMS["cp1252"], encoding="utf-8")
    with pytest.raises(ValueError, match=r"'about', 'data'. Name one with data\.sheet"):
        read(tmp_path, FORMS["excel"], sheet="other")


def test_a_new_file_is_read_as_the_training_file_was_and_keeps_its_rows(tmp_path):
    text = "a;g;y\n1.200;low;0,5\n1.400;average;1\n1.600;low;2\n1.400;average;3\n"
    split = read(tmp_path, text)
    assert len(split.train) == 4
    (tmp_path / "new.csv").write_text("a;g\n2.200;low\n;\n\n1.000;average\n;low\n;\n")
    x, _ = features_of(split.encoder, str(tmp_path / "new.csv"))
    assert x.to_numpy().tolist() == [[2200, 1], [1400, 0.5], [1000, 0], [1400, 1]]

    split = read(tmp_path, "1,2,,\n2,3,4,5\n3,5,6,7\n", "0", header=False)
    (tmp_path / "new.csv").write_text("99,1,2,\n")
    x, _ = features_of(split.encoder, str(tmp_path / "new.csv"))
    assert x.iloc[0].tolist() == [1, 2, 6, 0, 1]  # the last two mark the gaps


@pytest.mark.parametrize("name", ["net income", "Temp (°C)", "Zürich"])
def test_a_new_file_of_one_column_is_not_split(tmp_path, name):
    split = read(tmp_path, f"{name},y\n16.8,1\n116.7,2\n")
    (tmp_path / "new.csv").write_text(f"{name}\n18.65\n32.21\n", "utf-8")
    x, notes = features_of(split.encoder, str(tmp_path / "new.csv"))
    assert (x.to_dict("list"), notes) == ({name: [18.65, 32.21]}, [])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("n,a,y\np,1,2\nq,3,4\nr,1,1\nTotal (all),5,7\n", "Skipped row(s) 5"),
        ("n,a,y\np,1,2\nq,3,4\nTotal,4,6\nSource,2024,\n", "Kept row(s) 4"),
        ('n,a,y\np,1,2\n"big,3,4\nq,1,1\n"big,5,6\nr,7,8\n', "Row(s) 3 quote several lines"),
        ("g,y\n" + "AA,1\nAa,2\naa,3\n" * 3, "3 categories"),
        ("g,y\n" + "No,1\nno,2\nNo,2\nyes,3\n" * 3, "Took 'no' as"),
        ("a;b;y\n" + "1.200;1;1\n" * 120 + "1;1,5;2\n", "'1.200' is thousands"),
    ],
)
def test_a_doubtful_choice_is_noted(tmp_path, text, note):
    assert note in " ".join(read(tmp_path, text).notes)


def test_gaps_are_filled_without_the_test_rows(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("a,y\n" + "".join(f"{2**i if i else ''},{i}\n" for i in range(12)))
    split = from_table(str(path), "y", test_fraction=0.5, seed=1)
    known = split.train.x["a"][split.train.y["y"].to_numpy() > 0]
    assert split.whole.x["a"][0] == known.median() != split.whole.x["a"][1:].median()


def test_a_file_too_large_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(hardware, "free_bytes", lambda device: 1e8)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(10**7))
    for contents in (bytes(10**7), packed.getvalue()):
        with pytest.raises(ValueError, match=r"Reading .* needs about 0\.1 GB"):
            read(tmp_path, contents)


def test_a_missing_reader_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ModuleNotFoundError, match="pip install pyarrow"):
        read(tmp_path, FORMS["parquet"])


def test_dates_stored_as_day_counts_get_a_note(tmp_path):
    days = 45_000 + CLEAN["count"]
    contents = csv(CLEAN.assign(start_date=days, salary=days, day=CLEAN["count"]))
    (note,) = (note for note in read(tmp_path, contents).notes if "day counts" in note)
    assert "'start_date'" in note
    assert "day counts" not in str(read(tmp_path, contents, numeric=["start_date"]).notes)


def test_an_identifier_that_looks_like_day_counts_is_not_said_to_be_used(tmp_path):
    notes = str(read(tmp_path, csv(CLEAN.assign(day_id=45_000 + np.arange(len(CLEAN))))).notes)
    assert "'day_id'" in notes
    assert "day counts" not in notes

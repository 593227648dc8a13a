"""Open a table in any format that we read, and return its cells and column names as a `Sheet`.

The formats are delimited text, JSON Lines, Excel and OpenDocument workbooks, Parquet and NumPy. Any
of them may be *packed*, that is compressed, by one layer of gzip, bzip2, xz or zip. A file's first
bytes say which format it has, since its extension is often wrong. Well-known formats that we do not
read are refused by name.

Before a table is parsed, its memory is estimated, so that a file that is too large gives an error
and does not get the process killed. Each reader takes a `Request`, which has the path, the user's
hints, the names of the columns that are needed, and a list to which it adds notes for the user. The
class `Sheet` holds a table from any format. One sheet of a workbook is called a `page` in the code.
"""

import bz2
import gzip
import io
import itertools
import json
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd
import torch
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from .._inputs.cells import clean_name, label_of, other_columns
from .._support.hardware import require_memory
from .._support.messages import listed, quoted, shortened
from .delimited import READABLE, as_utf8, read_text
from .sheet import Records, Request, Sheet, find_table, header_matches, with_unnamed

# The bytes of memory that a job needs for each byte of an unpacked file (`_TEXT_FACTOR`), and for
# each cell of a workbook or a Parquet file (`_CELL_BYTES`).
_TEXT_FACTOR, _CELL_BYTES = 12, 48
_START_BYTES = 512  # are read to recognize the format
_PIECE_BYTES = 2**26  # are unpacked between two estimates of a packed file's whole size
_LONGEST_CAUSE = 160  # the characters that are quoted of another library's message

# The function that opens a packed stream, under the pattern of its first bytes.
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh.1AY&": bz2.open, b"\xfd7z": lzma.open}
_NO_TABLE = r"/$|^__MACOSX/|\.DS_Store$"  # the members of a zip file that are folders or metadata
_REMARKS = b"#", b"//", b"```"  # start the lines that JSON Lines may have beside its objects
_STARTS_AS_JSON = re.compile(rb'\s*((%b).*\n\s*)*\{\s*"' % b"|".join(_REMARKS))
# What the libraries raise for a damaged file, beside ValueError and OSError.
_DAMAGE = CalamineError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError

# A number and then a time of day, which looks like a row of svmlight.
_TIME = rb"[-+.,\deE]+[ \t]+[012]?\d:[0-5]\d[ \r]*"
# How the files of formats that we do not read start, so that the refusal can name the format.
_OTHER_FORMATS = {
    "ARFF": rb"(?i)\s*(%[^\r\n]*[\r\n]\s*)*@relation\s",
    "Feather or Arrow": rb"ARROW1\0|FEA1\0|\xff{4}..\0\0",
    "HDF5 or NetCDF": rb"\x89HDF|CDF[\x01\x02\x05]",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "Matrix Market": rb"%%MatrixMarket",
    "PDF": rb"%PDF-\d",
    "pickle or PyTorch": rb"\x80[\x02-\x05]|PK\x03\x04.{26}[^/]*/data\.pkl",
    "plain JSON": rb'\s*\[(\s*[{\["]|[-\d., ]+\]\s*$)',  # an object may be JSON Lines
    "R data": rb"RD[XA][23]\n|X\n\0\0\0",
    "SAS": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]@",
    "SQLite": rb"SQLite format 3\0",
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0",
    # A label and then pairs such as 3:0.5, perhaps below comments and rows that are all zeros.
    # A row whose only pair could be a time of day, such as 3:45, is no evidence.
    "svmlight": (
        rb"((#[^\n]*|[-+.\d \r]*|%b)\n){0,99}(?!%b$)" % (_TIME, _TIME)
        + rb"[-+.,\deE]+([ \t]+(qid|\d+):[-+.\deE]+)+\s*(#|$)"
    ),
    "XML or HTML": rb"(?i)\s*<(\?xml|!doctype|!--|html|table[ >]|div[ >])",
}


def read_sheet(request: Request) -> Sheet:
    """Read the table in the file that `request` names, whatever its format."""
    if not request.path.is_file():
        raise FileNotFoundError(f"There is no file at {request.path}. Check data.path.")
    with request.path.open("rb", buffering=0) as stream:
        return _read(stream, request.path.stat().st_size, request, may_be_packed=True)


def _read(stream: BinaryIO, size: int, request: Request, may_be_packed: bool) -> Sheet:
    """Recognize the format of a `stream` of `size` bytes, and pass it to that format's reader.

    A packed stream is unpacked into memory and read again, but only if it `may_be_packed`, so that
    there is one level of packing at most. Whatever is not recognized is taken as text.
    """
    start, members = stream.read(_START_BYTES), []
    _refuse_other_formats(start, request)
    opener = next((each for mark, each in _OPENERS.items() if re.match(mark, start)), None)
    if start.startswith(b"PK\x03\x04"):
        with _undamaged(request, "Excel, NumPy or zip"):
            archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if not re.search(_NO_TABLE, name)]
        size = sum(archive.getinfo(name).file_size for name in members)
    stream.seek(0)
    if re.match(rb"PAR1[^\s -~]", start):  # the fifth byte rules out a CSV header such as PAR1
        return _parquet(stream, request)
    _require_room(request, _TEXT_FACTOR * size)
    if start.startswith(b"\x93NUMPY") or {name[-4:] for name in members} == {".npy"}:
        return _numpy(stream, request)
    # An .xls file has a signature of its own, and .xlsx and .ods are zip files with these members.
    if start.startswith(b"\xd0\xcf\x11\xe0") or {"[Content_Types].xml", "mimetype"} & {*members}:
        return _workbook(stream, request)
    if not (may_be_packed and (opener or members)):
        text = as_utf8(stream.read(), request)
        _refuse_other_formats(text, request)  # again, on the whole text in UTF-8
        return (_json_lines if _STARTS_AS_JSON.match(text) else read_text)(text, request)
    if len(members) > 1:
        raise ValueError(f"{request.path} holds several files: {listed(members)}. Unpack it.")
    unpack = partial(opener, stream) if opener else partial(archive.open, members[0])
    unpacked = io.BytesIO()
    for piece in _pieces(unpack, request):
        unpacked.write(piece)
        # Only a zip file tells its unpacked size. For others it is extrapolated from what is read.
        if opener and len(piece) == _PIECE_BYTES:
            _require_room(request, _TEXT_FACTOR * unpacked.tell() * size / stream.tell())
    return _read(io.BytesIO(unpacked.getvalue()), unpacked.tell(), request, may_be_packed=False)


def _pieces(unpack: Callable[[], IO[bytes]], request: Request) -> Iterator[bytes]:
    """Yield the bytes of the file that `unpack()` opens, a piece at a time.

    An error in unpacking is reported as damage to the file. This is a generator so that an error in
    the caller's loop, such as a lack of memory, is not reported as damage too.
    """
    with _undamaged(request, "packed"), unpack() as file:
        yield from iter(partial(file.read, _PIECE_BYTES), b"")


def _json_lines(text: bytes, request: Request) -> Sheet:
    """Read a JSON object from each line as a row, skipping blank lines and comments.

    The key b of an inner object a becomes the column a.b, and a list becomes text. A file that is
    one JSON document, and not an object a line, is refused as plain JSON.
    """
    records: dict[int, Any] = {}
    for number, line in enumerate(text.splitlines(), 1):
        with suppress(ValueError):
            records[number] = json.loads(line)
        is_remark = not line.strip() or line.lstrip().startswith(_REMARKS)
        if not (is_remark or isinstance(records.get(number), dict)):
            if not records:
                raise _not_read("plain JSON", request)
            raise ValueError(
                f"Row {number} of {request.path} is not a whole JSON object. Mend it, or copy the "
                "file again if it was cut short."
            )
    frame = pd.json_normalize(list(records.values())).set_axis(list(records))
    nested = [name for name in other_columns(frame) if list in map(type, frame[name])]
    # A single object may be one row, or a whole table in plain JSON. It is taken for a table if it
    # holds lists or objects, and no needed column is among its plain values.
    first, *others = records.values()
    may_be_table = not others and any(isinstance(each, list | dict) for each in first.values())
    if may_be_table and not header_matches([*frame.columns.drop(nested)], request.names):
        raise _not_read("plain JSON", request)
    frame[nested] = frame[nested].map(str, na_action="ignore")
    return request.sheet(frame, list(map(clean_name, frame)), True, None)


def _workbook(stream: BinaryIO, request: Request) -> Sheet:
    """Read the table on one sheet of a workbook. Cells keep the types that the workbook gave them.

    Where cells among the rows of data are merged, each gets the merged value. The exception is a
    value that spans several columns and is alone in its row, since that is a heading.
    """
    with _undamaged(request, "Excel"):
        book = CalamineWorkbook.from_filelike(stream)
    page, skipped = _needed_page(book, request), request.hints.skip_rows
    remedy = "If the sheet has a stray cell far from its table, delete that. "
    _require_room(request, _CELL_BYTES * (page.total_height + 1) * page.width, remedy)
    cells = np.array(list(_rows_of(page, request)), dtype=object)
    numbers = np.arange(len(cells)) + skipped + 1

    def as_text(i: int) -> list[str]:
        """Return row `i` as text, in which `find_table` looks for the header and the footers."""
        return [label_of(cell) if type(cell) is float else str(cell) for cell in cells[i]]

    # Every row is offered as one that might not be data, since all are split into cells already.
    names, rows = find_table(Records(numbers, as_text, lambda _: range(len(cells))), request)
    ranges = None
    with suppress(CalamineError):  # an .ods file does not tell its merged cells
        ranges = page.merged_cell_ranges
    for merged in np.array(ranges or []):
        # The corners count from the sheet's origin, and `cells` starts at its first used column.
        (top, left), (bottom, right) = merged - (skipped, (page.start or (0, 0))[1])
        is_inside = rows[0] <= top < len(cells) and 0 <= left < len(names)
        if is_inside and (left == right or (cells[top] != "").sum() > 1):
            cells[top : bottom + 1, left : right + 1] = cells[top, left]
    frame = pd.DataFrame(np.where(cells == "", np.nan, cells)[rows], numbers[rows], dtype=object)
    frame = frame.astype({j: t for j, t in frame.infer_objects().dtypes.items() if t.kind in "bif"})
    return request.sheet(frame, names, request.hints.header is not False, None)


def _needed_page(book: CalamineWorkbook, request: Request) -> CalamineSheet:
    """Load the sheet of a workbook that holds the table, or refuse if that is not clear.

    It is the sheet that `data.sheet` names, in any letter case. Otherwise it is the only visible
    one that has a needed column's name in its first 100 rows, or else the only visible one with any
    cells.
    """
    names = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    if (wanted := request.hints.sheet) is not None:
        names = [name for name in book.sheet_names if name.casefold() == str(wanted).casefold()]
    # `heads` gets the cells in the first rows of each candidate, and loses the empty sheets.
    load, heads = cache(book.get_sheet_by_name), {name: list[Any]() for name in names}
    for name in names if len(names) > 1 else ():
        # A damaged sheet is judged by the rows above its fault, and is refused only if it is
        # chosen.
        with suppress(*_DAMAGE, ValueError):
            if not load(name).start:
                del heads[name]
            for row in itertools.islice(_rows_of(load(name), request), 100):
                heads[name] += filter(None, row)
    chosen = [name for name in heads if header_matches(heads[name], request.names)]
    if len(chosen := chosen or list(heads) or names[:1]) != 1:
        raise ValueError(
            f"{request.path} has the sheets {listed(book.sheet_names)}. Name one with data.sheet."
        )
    if len(heads) > 1:
        request.notes.append(f"Read the sheet {quoted(chosen[0])}.")
    try:
        return load(chosen[0])
    except _DAMAGE as error:
        raise ValueError(
            f"The sheet {quoted(chosen[0])} of {request.path} has a stray cell far from its table, "
            f"or is damaged ({shortened(str(error), _LONGEST_CAUSE)}). Copy the table to a new one."
        ) from None


def _rows_of(page: CalamineSheet, request: Request) -> Iterator[list[Any]]:
    """Yield a sheet's rows after those of `data.skip_rows`, and refuse a date out of range."""
    number = 0
    try:
        for number, row in enumerate(page.iter_rows() if page.start else (), 1):
            if number > request.hints.skip_rows:
                yield row
    except BaseException as error:
        # A panic in calamine's Rust is no Exception, and its class cannot be imported.
        if type(error).__name__ not in ("OverflowError", "PanicException"):
            raise
        raise ValueError(
            f"Row {number + 1} of the sheet {quoted(page.name)} of {request.path} has a date or a "
            "duration that is out of range. Mend that cell, or format it as a number."
        ) from None


def _parquet(stream: BinaryIO, request: Request) -> Sheet:
    """Read a Parquet file, with the categoricals and the index that pandas has recorded in it.

    The index stays as ordinary columns, which `Sheet.indexes` lists. Nested values become text.
    """
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise ModuleNotFoundError(
            f"{request.path} is a Parquet file, which needs pyarrow. Run: pip install pyarrow"
        ) from None
    with _undamaged(request, "Parquet"):
        file = parquet.ParquetFile(stream)
        sizes, stored = file.metadata, file.schema_arrow.pandas_metadata or {}
    unpacked = sum(sizes.row_group(i).total_byte_size for i in range(sizes.num_row_groups))
    # Long text needs more than its count of cells suggests: about four copies of its bytes.
    _require_room(request, max(_CELL_BYTES * sizes.num_rows * sizes.num_columns, 4 * unpacked))
    with _undamaged(request, "Parquet"):
        frame = file.read().to_pandas(ignore_metadata=True)
    names = ["" if n.startswith("__index_level_") else clean_name(n) for n in frame.columns]
    dtypes = {each.get("field_name"): each["pandas_type"] for each in stored.get("columns", ())}
    casts = {name: "category" for name in frame.columns if dtypes.get(name) == "categorical"}
    casts |= {each.name: "str" for each in file.schema_arrow if types.is_nested(each.type)}
    sheet = request.sheet(frame.astype(casts).set_axis(range(1, len(frame) + 1)), names, True, None)
    index = stored.get("index_columns", ())
    fields = zip(frame.columns, with_unnamed(names), strict=True)
    return replace(sheet, indexes=[name for field, name in fields if field in index])


def _numpy(stream: BinaryIO, request: Request) -> Sheet:
    """Read an .npy or .npz file, whose arrays must be vectors or matrices with the same rows.

    In an .npz file a vector is a column under its own name, and a matrix X gives X0, X1, …. A
    structured array has its fields as columns. A plain .npy array is a table with no header.
    """
    with _undamaged(request, "NumPy"):
        loaded = np.load(stream, allow_pickle=False)
        arrays = {"x": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    frames = []
    for key, array in arrays.items():
        if array.ndim not in (1, 2) or len(array) != len(next(iter(arrays.values()))):
            raise ValueError(
                f"{request.path} holds an array shaped {array.shape}. Save only arrays shaped "
                "(rows,) or (rows, columns), with the same rows."
            )
        native = array.astype(array.dtype.newbyteorder("="), copy=False)
        frame = pd.DataFrame(native, range(1, len(array) + 1))
        if not array.dtype.names:
            frame = frame.add_prefix(key) if array.ndim == 2 else frame.set_axis([key], axis=1)
        frames.append(frame)
    frame = pd.concat(frames, axis=1)
    is_bare = isinstance(loaded, np.ndarray) and not loaded.dtype.names
    names = request.names_by_position(frame.shape[1]) if is_bare else [*map(clean_name, frame)]
    return request.sheet(frame, names, not is_bare, None)


def _refuse_other_formats(start: bytes, request: Request) -> None:
    """Raise an error that names the format if a file's `start` shows one that we do not read."""
    for name, signature in _OTHER_FORMATS.items():
        if re.match(signature, start, re.DOTALL | re.MULTILINE):
            raise _not_read(name, request)


def _not_read(name: str, request: Request) -> ValueError:
    """Return the error for a file in the format `name`, which we do not read."""
    return ValueError(f"{request.path} is in the format {name}, which is not read. {READABLE}")


def _require_room(request: Request, num_bytes: float, remedy: str = "") -> None:
    """Refuse the file unless `num_bytes` of memory are free. `remedy` starts the advice."""
    remedy += "Give it fewer rows or columns, or stream it through fit(loader) in Python."
    require_memory(num_bytes, torch.device("cpu"), f"Reading {request.path}", remedy)


@contextmanager
def _undamaged(request: Request, kind: str) -> Iterator[None]:
    """Turn a library's error into one that says the file is damaged or is no `kind` file."""
    try:
        yield
    except (*_DAMAGE, ValueError, OSError) as error:
        raise ValueError(
            f"{request.path} is binary, but damaged, cut short, or not a plain {kind} file "
            f"({shortened(str(error), _LONGEST_CAUSE)}). Save it again."
        ) from None

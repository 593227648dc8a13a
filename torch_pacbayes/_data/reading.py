"""Open a file of any kind that we read. Its first bytes say which, whatever its name."""

import bz2
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, Any, BinaryIO

import numpy as np
import pandas as pd
import torch
from python_calamine import CalamineError, CalamineWorkbook

from .._frames.cells import clean_name
from .._frames.labels import label_of
from .._support.hardware import require_memory
from .._support.messages import listed
from .delimited import read_text
from .grid import Records, find_table, header_matches
from .sheet import Request, Sheet, with_unnamed

# The memory that a run needs for each byte of text, and for each cell of a binary table.
_TEXT_FACTOR, _CELL_BYTES = 12, 48
_PIECE_BYTES = 2**26
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh.1AY&": bz2.open, b"\xfd7z": lzma.open}
_NO_TABLE = r"/$|^__MACOSX/|\.DS_Store$"  # among the members of a zip file
_DAMAGE = CalamineError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError


def read_sheet(request: Request) -> Sheet:
    if not request.path.is_file():
        raise FileNotFoundError(f"There is no file at {request.path}. Check data.path.")
    with request.path.open("rb", buffering=0) as stream:
        return _read(stream, request.path.stat().st_size, request, may_be_packed=True)


def _read(stream: BinaryIO, size: int, request: Request, may_be_packed: bool) -> Sheet:
    start, members = stream.read(8), []
    opener = next((each for mark, each in _OPENERS.items() if re.match(mark, start)), None)
    if start.startswith(b"PK\x03\x04"):
        with _undamaged(request, "Excel, NumPy or zip"):
            archive = zipfile.ZipFile(stream)
        members = [name for name in archive.namelist() if not re.search(_NO_TABLE, name)]
        size = sum(archive.getinfo(name).file_size for name in members)
    stream.seek(0)
    if start.startswith(b"PAR1"):
        return _parquet(stream, request)
    _require_room(request, _TEXT_FACTOR * size)
    if start.startswith(b"\x93NUMPY") or {name[-4:] for name in members} == {".npy"}:
        return _numpy(stream, request)
    if start.startswith(b"\xd0\xcf\x11\xe0") or {"[Content_Types].xml", "mimetype"} & {*members}:
        return _workbook(stream, request)
    if not (may_be_packed and (opener or members)):
        return read_text(stream.read(), request)
    if len(members) > 1:
        raise ValueError(f"{request.path} holds several files: {listed(members)}. Unpack it.")
    unpack = partial(opener, stream) if opener else partial(archive.open, members[0])
    unpacked = io.BytesIO()
    for piece in _pieces(unpack, request):
        unpacked.write(piece)
        if opener and len(piece) == _PIECE_BYTES:  # its size is told from the share that is read
            _require_room(request, _TEXT_FACTOR * unpacked.tell() * size / stream.tell())
    return _read(io.BytesIO(unpacked.getvalue()), unpacked.tell(), request, may_be_packed=False)


def _pieces(unpack: Callable[[], IO[bytes]], request: Request) -> Iterator[bytes]:
    with _undamaged(request, "packed"), unpack() as file:
        yield from iter(partial(file.read, _PIECE_BYTES), b"")


def _workbook(stream: BinaryIO, request: Request) -> Sheet:
    with _undamaged(request, "Excel"):
        book = CalamineWorkbook.from_filelike(stream)
        pages = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    skipped, wanted = request.hints.skip_rows, request.hints.sheet

    def rows_of(name: str, most: int | None = None) -> list[list[Any]]:
        rows = pages[name].iter_rows() if pages[name].start else ()
        return list(itertools.islice(rows, skipped, most and skipped + most))

    filled = [name for name, page in pages.items() if page.start] or list(pages)[:1]
    chosen = [name for name in pages if name.casefold() == str(wanted).casefold()]
    if wanted is None:
        heads = {name: [*itertools.chain(*rows_of(name, 100))] for name in filled}
        chosen = [name for name in filled if header_matches(heads[name], request.names)] or filled
    if len(chosen) != 1:
        raise ValueError(
            f"{request.path} has the sheets {listed([*pages])}. Name one with data.sheet."
        )
    if len(filled) > 1:
        request.notes.append(f"Read the sheet {chosen[0]!r}.")
    cells, page = np.array(rows_of(chosen[0]), dtype=object), pages[chosen[0]]
    numbers = np.arange(len(cells)) + skipped + 1
    # Release 1 wrote 1.5 as 1.5e0, in a column's name and as evidence of the decimal sign.
    end = "e0" if request.as_release_1 else ""

    def as_text(i: int) -> list[str]:  # only to find the table: its cells keep their types
        return [label_of(c) + end * bool(c % 1) if type(c) is float else str(c) for c in cells[i]]

    names, rows = find_table(Records(numbers, as_text, lambda _: range(len(cells))), request)
    for merged in np.array([] if request.as_release_1 else page.merged_cell_ranges or []):
        (top, left), (bottom, right) = merged - (skipped, (page.start or (0, 0))[1])
        is_inside = rows[0] <= top < len(cells) and 0 <= left < len(names)
        if is_inside and (left == right or (cells[top] != "").sum() > 1):  # and so no heading
            cells[top : bottom + 1, left : right + 1] = cells[top, left]
    frame = pd.DataFrame(np.where(cells == "", np.nan, cells)[rows], numbers[rows], dtype=object)
    frame = frame.astype({j: t for j, t in frame.infer_objects().dtypes.items() if t.kind in "bif"})
    notation = request.notation(c for i in rows for c in as_text(i)) if end else None
    return request.sheet(frame, names, request.hints.header is not False, notation)


def _parquet(stream: BinaryIO, request: Request) -> Sheet:
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise ModuleNotFoundError(
            f"{request.path} is a Parquet file, which needs pyarrow. Run: pip install pyarrow"
        ) from None
    with _undamaged(request, "Parquet"):
        file = parquet.ParquetFile(stream)
        sizes, told = file.metadata, file.schema_arrow.pandas_metadata or {}
    unpacked = sum(sizes.row_group(i).total_byte_size for i in range(sizes.num_row_groups))
    _require_room(request, max(_CELL_BYTES * sizes.num_rows * sizes.num_columns, 4 * unpacked))
    with _undamaged(request, "Parquet"):
        frame = file.read().to_pandas(ignore_metadata=True)
    names = ["" if n.startswith("__index_level_") else clean_name(n) for n in frame.columns]
    kinds = {each.get("field_name"): each["pandas_type"] for each in told.get("columns", ())}
    casts = {name: "category" for name in frame.columns if kinds.get(name) == "categorical"}
    casts |= {each.name: "str" for each in file.schema_arrow if types.is_nested(each.type)}
    sheet = request.sheet(frame.astype(casts).set_axis(range(1, len(frame) + 1)), names, True, None)
    index = told.get("index_columns", ())
    fields = zip(frame.columns, with_unnamed(names), strict=True)
    return replace(sheet, indexes=[name for field, name in fields if field in index])


def _numpy(stream: BinaryIO, request: Request) -> Sheet:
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


def _require_room(request: Request, num_bytes: float) -> None:
    remedy = "Give it fewer rows or columns, or stream it through fit(loader) in Python."
    require_memory(num_bytes, torch.device("cpu"), f"Reading {request.path}", remedy)


@contextmanager
def _undamaged(request: Request, kind: str) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, ValueError, OSError) as error:
        raise ValueError(
            f"{request.path} is binary, but damaged, cut short, or not a plain {kind} file "
            f"({error}). Save it again."
        ) from None

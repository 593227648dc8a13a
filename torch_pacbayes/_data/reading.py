"""Open a file of any kind that we read. Its first bytes say which, whatever its name."""

import io
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import torch
from pandas.io.common import get_handle
from python_calamine import CalamineError, CalamineWorkbook

from .._frames.cells import clean_name
from .._frames.labels import label_of
from .._support.hardware import free_bytes, require_memory
from .._support.messages import listed
from .delimited import read_text
from .grid import Records, find_table, header_matches
from .sheet import Request, Sheet

# The memory that a run needs for each byte of text, and for each cell of a binary table.
_TEXT_FACTOR, _CELL_BYTES = 12, 48
_PACKINGS = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7z": "xz", b"PK\x03": "zip"}
_DAMAGE = CalamineError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError


def read_sheet(request: Request) -> Sheet:
    if not request.path.is_file():
        raise FileNotFoundError(f"There is no file at {request.path}. Check data.path.")
    with request.path.open("rb", buffering=0) as stream:
        return _read(stream, request.path.stat().st_size, request, may_be_packed=True)


def _read(stream: BinaryIO, size: int, request: Request, may_be_packed: bool) -> Sheet:
    start, members = stream.read(8), []
    if start.startswith(b"PK\x03\x04"):
        with _undamaged(request, "Excel, NumPy or zip"), zipfile.ZipFile(stream) as archive:
            members, size = archive.namelist(), sum(each.file_size for each in archive.infolist())
    stream.seek(0)
    if start.startswith(b"PAR1"):
        return _parquet(stream, request)
    _require_room(request, _TEXT_FACTOR * size)
    if start.startswith(b"\x93NUMPY") or {name[-4:] for name in members} == {".npy"}:
        return _numpy(stream, request)
    if start.startswith(b"\xd0\xcf\x11\xe0") or {"[Content_Types].xml", "mimetype"} & {*members}:
        return _workbook(stream, request)
    if not (may_be_packed and start[:3] in _PACKINGS):
        return read_text(stream.read(), request)
    unpacked, room = io.BytesIO(), free_bytes(torch.device("cpu")) / _TEXT_FACTOR
    with _undamaged(request, kind := _PACKINGS[start[:3]]):
        packed = get_handle(stream, "rb", compression=kind, is_text=False).handle
        while unpacked.tell() <= room and unpacked.write(packed.read(2**24)):
            pass  # only a zip file says beforehand how large it is
    _require_room(request, _TEXT_FACTOR * unpacked.tell())
    return _read(io.BytesIO(unpacked.getvalue()), unpacked.tell(), request, may_be_packed=False)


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
    request.notes.extend([f"Read the sheet {chosen[0]!r}."] * (len(filled) > 1))
    cells, page = np.array(rows_of(chosen[0]), dtype=object), pages[chosen[0]]

    def as_text(i: int) -> list[str]:  # only to find the table: its cells keep their types
        end = "e0" * request.as_release_1
        return [
            label_of(c) + end * (not c.is_integer()) if type(c) is float else str(c)
            for c in cells[i]
        ]

    numbers = np.arange(len(cells)) + skipped + 1
    names, rows = find_table(Records(numbers, as_text, lambda _: range(len(cells))), request)
    for merged in np.array(page.merged_cell_ranges or np.empty((0, 2, 2), int)):
        (top, left), (bottom, right) = merged - (skipped, (page.start or (0, 0))[1])
        is_heading = right > left and right - left + 1 >= len(names)
        if (
            rows[0] <= top < len(cells)
            and 0 <= left < len(names)
            and not (is_heading or request.as_release_1)
        ):
            cells[top : bottom + 1, left : right + 1] = cells[top, left]
    frame = pd.DataFrame(np.where(cells == "", np.nan, cells)[rows], numbers[rows])
    return request.sheet(frame.infer_objects(), names, request.hints.header is not False, None)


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
    indexes = [j for j, name in enumerate(frame) if name in told.get("index_columns", ())]
    return replace(sheet, indexes=[names[j] or f"Unnamed: {j}" for j in indexes])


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
    frame, is_bare = (
        pd.concat(frames, axis=1),
        isinstance(loaded, np.ndarray) and not array.dtype.names,
    )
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
            f"({error}). Save the one table again."
        ) from None

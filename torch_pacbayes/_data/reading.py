"""Open a file of any kind that we read. Its first bytes say which, whatever its name."""

import itertools
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from python_calamine import CalamineError, CalamineWorkbook

from .._support.hardware import require_memory
from .._support.messages import listed
from .delimited import Record, text_records
from .grid import Grid, header_matches, named
from .sheet import Expectation, Hints, Sheet, clean_name

# The memory that a run needs for each byte of text, and for each cell of a binary table.
_TEXT_FACTOR, _CELL_BYTES = 12, 48


def read_sheet(path: object, hints: Hints, expectation: Expectation) -> Sheet:
    file = Path(str(path)).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file at {file}. Check data.path.")
    grid = Grid(file, hints, expectation, notes=[])
    with file.open("rb") as stream:
        start = stream.read(8)
    if start.startswith(b"PAR1"):
        return _parquet(file)
    if start.startswith(b"\x93NUMPY"):
        return _numpy(file, file.stat().st_size)
    if start.startswith(b"PK\x03\x04"):
        with _undamaged(file, "Excel or NumPy"), zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        size = sum(member.file_size for member in members)
        if all(member.filename.endswith(".npy") for member in members):
            return _numpy(file, size)
        return _workbook(grid, size)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook(grid, file.stat().st_size)
    _require_room(file, _TEXT_FACTOR * file.stat().st_size)
    return grid.sheet(*text_records(file, hints, expectation.names, grid.notes))


def _workbook(grid: Grid, size: int) -> Sheet:
    path, hints, expected = grid.path, grid.hints, grid.expectation.names
    _require_room(path, _TEXT_FACTOR * size)
    with _undamaged(path, "Excel"), path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
        pages = {name: book.get_sheet_by_name(name) for name in book.sheet_names}

    def records(name: str) -> Iterator[Record]:
        start = pages[name].start
        for number, row in enumerate(pages[name].iter_rows() if start else (), 1):
            yield number, [_as_text(cell) for cell in row]

    def has_header(name: str) -> bool:
        return any(header_matches(row, expected) for _, row in itertools.islice(records(name), 100))

    filled = [name for name, page in pages.items() if page.start] or list(pages)[:1]
    if hints.sheet is not None:
        chosen = [name for name in pages if name.casefold() == str(hints.sheet).casefold()]
    else:
        chosen = list(filter(has_header, filled)) or filled
    if len(chosen) != 1:
        raise ValueError(f"{path} has the sheets {listed(list(pages))}. Name one with data.sheet.")
    if len(filled) > 1:
        grid.notes.append(f"Read the sheet {chosen[0]!r}.")
    return grid.sheet(records(chosen[0]))


def _as_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    # The exponent keeps a number from being read with a text cell's decimal sign.
    text = repr(cell)
    return text.removesuffix(".0") if cell.is_integer() or "e" in text else f"{text}e0"


def _parquet(path: Path) -> Sheet:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ModuleNotFoundError(
            f"{path} is a Parquet file, which needs pyarrow. Run: pip install pyarrow"
        ) from None
    with _undamaged(path, "Parquet"):
        metadata = parquet.read_metadata(path)
    _require_room(path, _CELL_BYTES * metadata.num_rows * metadata.num_columns)
    with _undamaged(path, "Parquet"):
        frame = parquet.ParquetFile(path).read().to_pandas(ignore_metadata=True)
    names = ["" if name.startswith("__index_level_") else name for name in frame.columns]
    return _typed(path, frame, names)


def _numpy(path: Path, size: int) -> Sheet:
    _require_room(path, _CELL_BYTES * size / 4)
    with _undamaged(path, "NumPy"), path.open("rb") as stream:
        loaded = np.load(stream, allow_pickle=False)
        arrays = {"x": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    frames = []
    for key, array in arrays.items():
        if array.ndim not in (1, 2) or len(array) != len(next(iter(arrays.values()))):
            raise ValueError(
                f"{path} holds an array shaped {array.shape}. Save only arrays shaped (rows,) or "
                "(rows, columns), with the same rows."
            )
        frame = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
        if not array.dtype.names:
            frame = frame.add_prefix(key) if array.ndim == 2 else frame.set_axis([key], axis=1)
        frames.append(frame)
    frame = pd.concat(frames, axis=1)
    is_bare = isinstance(loaded, np.ndarray) and not loaded.dtype.names
    return _typed(path, frame, list(frame.columns), has_header=not is_bare)


def _typed(path: Path, frame: pd.DataFrame, names: list[str], has_header: bool = True) -> Sheet:
    if frame.empty:
        raise ValueError(f"{path} is empty. It needs rows and columns.")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return Sheet(path, named(path, frame, list(map(clean_name, names))), has_header)


def _require_room(path: Path, num_bytes: float) -> None:
    remedy = "Give it fewer rows or columns, or stream it through fit(loader) in Python."
    require_memory(num_bytes, torch.device("cpu"), f"Reading {path}", remedy)


@contextmanager
def _undamaged(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (CalamineError, zipfile.BadZipFile, zlib.error, ValueError, OSError, EOFError) as error:
        raise ValueError(
            f"{path} is damaged, cut short, or not a plain {kind} file ({error}). Save it again."
        ) from None

"""Every kind of source as plain grids of cells, before anything is known about their meaning."""

import json
import os
import sys
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from gge.errors import InputError, listing, warn
from gge.io import text

#: A table: its file, a DataFrame, or {column: values}.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]

MOST_BYTES = 100 * 2**20
MOST_ROWS = 100_000
MOST_CELLS = 10_000_000


@dataclass(frozen=True)
class Grid:
    name: str
    rows: list[list[Any]]  # of `Cell`s; from a text file, all are text
    first_row: int = 1  # the number by which the user knows rows[0]
    delimiter: str | None = None


def grids_of(source: Source, count_known: Callable[[list[list[Any]]], int], encoding: str | None) -> list[Grid]:
    """One grid, or one for each sheet of a workbook."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source, "the DataFrame")]
    if isinstance(source, Mapping):
        return [_from_json(source, "the table")]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or a DataFrame; got {type(source).__name__}.")
    name, raw = os.fspath(source), _read(source)
    suffix = Path(name).suffix.lower()
    if raw.startswith(b"\xd0\xcf\x11\xe0") or suffix in (".ods", ".gz", ".zip", ".numbers"):
        raise InputError(f"{name} is in a format that gge does not read. Save it as plain xlsx or CSV.")
    binary = _BINARY.get(raw[:4]) or (_stata if suffix == ".dta" else None)
    if binary:
        if encoding is not None:
            warn(f"encoding: no effect, as {name} is not a text file.")
        try:
            return binary(BytesIO(raw), name)
        except InputError:
            raise
        except Exception as error:  # each library has its own ways to say that a file is damaged
            raise InputError(f"{name} cannot be read ({error}). Save it again, or as CSV.") from None
    content = text.decode(raw, name, encoding)
    if suffix in (".json", ".jsonl") or content.lstrip().startswith(("{", "[{")):
        return [_from_json(_parse_json(content, name), name)]
    _refuse_large(name, max(content.count("\n"), content.count("\r")), max(map(content.count, ",;\t|")))
    rows, delimiter = text.split(content, name, count_known)
    return [Grid(name, rows, delimiter=delimiter)]


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        if os.fspath(path) == "-":
            raw = sys.stdin.buffer.read(MOST_BYTES + 1)
        elif (file := Path(path).expanduser()).stat().st_size > MOST_BYTES:
            raise _too_large(os.fspath(path))
        else:
            with file.open("rb") as stream:
                raw = stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {os.fspath(path)}: {error.strerror}. Check the path.") from None
    if len(raw) > MOST_BYTES:
        raise _too_large(os.fspath(path))
    return raw


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is too large. The limit is {MOST_ROWS:,} rows, {MOST_CELLS:,} cells and "
        f"{MOST_BYTES >> 20} MiB. Split it, or use `gge sweep` for many parameter values."
    )


def _refuse_large(name: str, rows: int, cells: int) -> None:
    if rows > MOST_ROWS + 100 or cells > MOST_CELLS:  # with room for titles and notes
        raise _too_large(name)


def _from_frame(frame: pd.DataFrame, name: str) -> Grid:
    _refuse_large(name, len(frame), frame.size)
    frame = frame.copy()
    for i, dtype in enumerate(frame.dtypes):
        if str(dtype).lower() == "float32":  # Stata's default: 0.21 is meant, not 0.20999999344
            frame.isetitem(i, pd.to_numeric(frame.iloc[:, i].astype(str), errors="coerce"))
    header, rows = list(frame.columns), frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
        header = [frame.index.name if frame.index.name not in header else None, *header]
        rows = [[key, *row] for key, row in zip(frame.index, rows, strict=True)]
    return Grid(name, [header, *rows], first_row=0)


def _workbook(stream: BytesIO, name: str) -> list[Grid]:
    import openpyxl

    if sum(member.file_size for member in zipfile.ZipFile(stream).infolist()) > 4 * MOST_BYTES:
        raise _too_large(name)
    grids = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # programs often record them wrongly
            rows, cells = [], 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(list(row))
                if any(cell is not None for cell in row):
                    _refuse_large(name, len(rows), cells := cells + len(row))
            grids.append(Grid(f"{name}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else name, rows))
    return grids


def _parquet(stream: BytesIO, name: str) -> list[Grid]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(stream)
    _refuse_large(name, file.metadata.num_rows, file.metadata.num_rows * file.metadata.num_columns)
    return [_from_frame(file.read(use_threads=False).to_pandas(use_threads=False), name)]


def _stata(stream: BytesIO, name: str) -> list[Grid]:
    return [_from_frame(pd.read_stata(stream, convert_dates=False), name)]


_BINARY = {b"PK\x03\x04": _workbook, b"PAR1": _parquet, b"<sta": _stata}


def _parse_json(content: str, name: str) -> object:
    def no_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(found := dict(pairs)) < len(pairs):
            keys = pd.Index([key for key, _ in pairs])
            raise InputError(f"{name} has {listing(keys[keys.duplicated()])} twice. Keep one, or rename it.")
        return found

    try:
        return json.loads(content, object_pairs_hook=no_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        try:  # one record a line
            return [json.loads(line, object_pairs_hook=no_repeats) for line in content.splitlines() if line]
        except (ValueError, RecursionError):
            raise InputError(f"{name} is not valid JSON: {error}.") from None


def _from_json(value: object, name: str) -> Grid:
    """Records, {column: values}, {label: record}, {column: {label: value}}, or pandas' split layout."""
    if isinstance(value, Mapping) and isinstance(value.get("data"), list):
        value = [value["columns"], *value["data"]] if "columns" in value else value["data"]
    if isinstance(value, Mapping) and value and all(isinstance(item, Mapping) for item in value.values()):
        value = [{"": key} | dict(record) for key, record in value.items()]
    elif isinstance(value, Mapping):
        try:
            lengths = [len(item) for item in value.values() if pd.api.types.is_list_like(item)]
            return _from_frame(pd.DataFrame(dict(value) if lengths else [value], dtype=object), name)
        except (ValueError, TypeError):
            raise InputError(f"The columns of {name} differ in length. Give each one value a row.") from None
    if isinstance(value, list) and all(isinstance(record, Mapping) for record in value):
        header = list(dict.fromkeys(key for record in value for key in record))
        _refuse_large(name, len(value), len(value) * len(header))
        return Grid(name, [header, *([record.get(key) for key in header] for record in value)], first_row=0)
    if isinstance(value, list) and all(isinstance(row, list) for row in value):
        _refuse_large(name, len(value), sum(map(len, value)))
        return Grid(name, value, first_row=0)
    raise InputError(f"{name} is not a table. Give a list of records, one for each row.")

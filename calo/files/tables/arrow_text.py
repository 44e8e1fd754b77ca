"""Reading and writing CSV through Arrow, where it is installed and sure to give the same.

Each function leaves what is unusual to the plain reader or writer, which words the errors.
"""

import codecs
import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calo.files.tables.table import MAX_COLUMNS, TEXT, Table, check_size, is_blank

try:
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv
except ImportError:
    pa = None

# Arrow and Python both write the shortest digits, and between these sizes neither has an exponent.
_PLAIN_FLOATS = 1e-4, 1e10


def is_installed() -> bool:
    return pa is not None


class ArrowText:
    """A column of a text file. To other code it looks like a NumPy array of text."""

    dtype = TEXT

    def __init__(self, cells: Any) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[str]:
        return (cell for chunk in self.cells.chunks for cell in chunk.to_pylist())

    def __getitem__(self, rows: Any) -> Any:
        """One cell, or those of a mask."""
        return ArrowText(self.cells.filter(rows)) if np.ndim(rows) else self.cells[rows].as_py()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.cells.to_numpy().astype(dtype or TEXT)

    def astype(self, dtype: Any) -> Any:
        """For objects, what pandas would make of them."""
        if dtype is object and pd.Series([""]).dtype != object:
            return pd.array(self.cells, dtype="str")
        return np.asarray(self, dtype)

    def with_marks(self) -> Iterator[str]:
        """The cells that hold a point or a comma."""
        for chunk in self.cells.chunks:
            yield from chunk.filter(pc.match_substring_regex(chunk, "[.,]")).to_pylist()

    def numbers(self, mark: str) -> np.ndarray | None:
        """If every cell is a plain number or empty."""
        cells = self.cells
        if mark == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        if pc.min(pc.binary_length(cells)).as_py() == 0:
            cells = pc.if_else(pc.equal(cells, ""), "nan", cells)
        try:
            return np.array(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None


def read_regular(path: Path, separator: str, width: int) -> Table | None:
    """A UTF-8 file with the header first, and `width` cells in every row; or else None."""
    if not (is_installed() and 0 < width <= MAX_COLUMNS):
        return None
    content = path.read_bytes()
    start, end = 3 * content.startswith(codecs.BOM_UTF8), len(content)
    while content.endswith((b"\r", b"\n"), start, end):
        end -= 1
    body, quoted = pa.py_buffer(content)[start:end], b'"' in content
    if b"\0" in content or content.startswith(codecs.BOM_UTF8, start):
        return None
    if quoted and not _quotes_whole_cells(body, separator):
        return None
    names = [str(place) for place in range(width)]
    try:
        read = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**22),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowException:
        return None
    longest = max(pc.max(pc.binary_length(cells)).as_py() for cells in read.columns)
    if longest >= csv.field_size_limit() or _may_have_blank_rows(read):
        return None
    check_size(len(read) - 1, width)
    table = Table([], [], np.arange(2, len(read) + 1), separator)
    for cells in read.columns:
        header, column = cells[0].as_py().strip(), ArrowText(cells[1:])
        if header or not is_blank(column):
            table.headers.append(header)
            table.columns.append(column)
    return table


def _quotes_whole_cells(body: Any, separator: str) -> bool:
    """Arrow passes over a stray quotation mark, where the plain reader stops."""
    mark = f"\\x{ord(separator):02x}"
    cell = f'(?:"(?:[^"]|"")*"|[^"\\r\\n{mark}]*)'
    edges = pa.py_buffer(np.array([0, len(body)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, edges, body])
    return pc.match_substring_regex(whole, f"^{cell}(?:[\\r\\n{mark}]{cell})*$")[0].as_py()


def _may_have_blank_rows(rows: Any) -> bool:
    for name in rows.column_names:
        rows = rows.filter(pc.invert(pc.match_substring_regex(rows[name], "[!-~]")))
        if len(rows) == 0:
            return False
    return True


def lines(block: pd.DataFrame, separator: str, spell: Callable[[pd.Series], list[str]]) -> str:
    """The rows as text. `spell` is the plain writer, for the cells that need it."""
    columns = [_texts(column, separator, spell) for _, column in block.items()]
    rows = pc.binary_join_element_wise(*columns, _text(separator))
    whole = pa.LargeListArray.from_arrays([0, len(rows)], rows)
    return pc.binary_join(whole, _text("\n"))[0].as_py() + "\n"


def _text(text: str) -> Any:
    return pa.scalar(text, pa.large_string())


def _texts(column: pd.Series, separator: str, spell: Callable[[pd.Series], list[str]]) -> Any:
    if column.dtype == np.int64:
        return pa.array(column.to_numpy()).cast(pa.large_string())
    if column.dtype == np.float64 and not np.isinf(column.to_numpy()).any():
        values = column.to_numpy()
        texts, size = pa.array(values).cast(pa.large_string()), np.abs(values)
        plain = ((size >= _PLAIN_FLOATS[0]) & (size < _PLAIN_FLOATS[1])) | (size == 0)
        if (whole := values == np.rint(values)).any():
            texts = pc.if_else(
                whole, pc.binary_join_element_wise(texts, _text("0"), _text(".")), texts
            )
        odd = [repr(value) if value == value else "" for value in values[~plain].tolist()]
    elif isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow":
        texts = pa.array(column.array).cast(pa.large_string())
        texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
        harmless = rf'^(?:|\w[^"\r\n{separator}]*|-[\d.]+(?:e[+-]?\d+)?)$'
        plain = np.array(pc.match_substring_regex(texts, harmless).fill_null(False))
        codes, kinds = pd.factorize(column[~plain], use_na_sentinel=False)
        odd = np.array(spell(pd.Series(kinds)), object)[codes].tolist()
    else:
        return pa.array(spell(column), pa.large_string())
    return pc.replace_with_mask(texts, ~plain, pa.array(odd, pa.large_string())) if odd else texts

"""From a path to a table, by the file's ending."""

import itertools
import logging
import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from calo.core.errors import CaloError, import_extra
from calo.core.problem import Problem
from calo.files.delimited import read_delimited
from calo.files.headers import HeaderMatcher
from calo.files.records import from_memory, read_json
from calo.files.table import (
    HEADER_SEARCH_ROWS,
    MAX_CELLS,
    MAX_FILE_BYTES,
    Table,
    check_size,
    find_header,
    from_rows,
)

log = logging.getLogger(__name__)


def read_table(path: Path, problem: Problem, encoding: str | None = None) -> Table:
    if not path.is_file():
        what = "is not a regular file" if path.exists() else "does not exist"
        raise CaloError(f"{path} {what}.")
    ending = path.suffix.lower()
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise CaloError(f"It is over {MAX_FILE_BYTES >> 30} GiB. Split it into several.")
        if ending in (".xls", ".xlsb", ".ods", ".numbers"):
            raise CaloError(f"{ending} files are not supported. Save it as .xlsx or .csv.")
        if ending in (".json", ".jsonl", ".ndjson"):
            return read_json(path, problem, encoding)
        if ending in _BINARY:
            return _read_binary(path, problem)
        return read_delimited(path, HeaderMatcher(problem), encoding)
    except UnicodeError as error:
        raise CaloError(
            f"Cannot read {path}: its text does not decode. Name its encoding with --encoding, or "
            "save it as UTF-8."
        ) from error
    except (OSError, ValueError) as error:
        raise CaloError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}"
        ) from error


def _read_binary(path: Path, problem: Problem) -> Table:
    try:
        return _BINARY[path.suffix.lower()](path, problem)
    except (CaloError, PermissionError):
        raise
    except Exception as error:  # These libraries raise a dozen kinds of error for a broken file.
        raise CaloError(f"It is damaged, or not a {path.suffix} file ({error}).") from error


def _read_workbook(path: Path, problem: Problem) -> Table:
    """The sheet that names the most inputs. Formulas count by their saved values."""
    openpyxl = import_extra("openpyxl", "excel")
    _check_unpacked_size(path)
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        found = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size.
            rows = list(itertools.islice(sheet.iter_rows(values_only=True), HEADER_SEARCH_ROWS))
            found[sheet.title] = find_header(rows, HeaderMatcher(problem))
        most = max(known for known, _ in found.values())
        titles = [title for title, (known, _) in found.items() if known == most]
        if most and len(titles) > 1:
            raise CaloError(f"The sheets {titles} all hold sites. Save the one you mean alone.")
        rows_of_cells = book[titles[0]].iter_rows()
        values = ([_cell_value(cell) for cell in row] for row in rows_of_cells)
        return from_rows(values, found[titles[0]][1], object)


def _cell_value(cell: Any) -> Any:
    """The value, or what the user sees if its format pads it with zeros, as in an id of 007."""
    pattern = cell.number_format if type(cell.value) is int else ""
    return str(cell.value).zfill(len(pattern)) if re.fullmatch("00+", pattern) else cell.value


def _check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
            raise CaloError(f"Unpacked, it is over {MAX_FILE_BYTES >> 30} GiB. Split it.")


def _read_parquet(path: Path, problem: Problem) -> Table:
    file = import_extra("pyarrow.parquet", "parquet").ParquetFile(path)
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas(integer_object_nulls=True)
    return from_memory(frame.reset_index(drop=not any(frame.index.names)), problem)


def _read_npz(path: Path, problem: Problem) -> Table:
    _check_unpacked_size(path)
    with np.load(path, allow_pickle=False) as archive:
        return from_memory(_named(dict(archive), problem), problem)


def _read_matlab(path: Path, problem: Problem) -> Table:
    from scipy.io import loadmat, matlab, whosmat

    if matlab.matfile_version(str(path))[0] == 2:
        raise CaloError("It is in MATLAB's v7.3 format. Save it with save(..., '-v7').")
    if sum(math.prod(shape) for _, shape, _ in whosmat(path)) > MAX_CELLS:
        raise CaloError(f"It has more than {MAX_CELLS:,} values. Split it into several.")
    arrays = _named({k: v for k, v in loadmat(path).items() if not k.startswith("__")}, problem)
    shapes = {parameter.name: parameter.shape for parameter in problem.parameters}
    for name, array in arrays.items():
        shape = shapes.get(name, ())
        if len(shape) < 2:  # MATLAB has nothing smaller than a matrix.
            arrays[name] = array.squeeze()
        elif array.ndim > len(shape) and _has_shape(array.shape[:-1], shape):
            if _has_shape(array.shape[1:], shape):
                log.warning(
                    "%s has shape %s. Its first axis was read as the sites.", name, array.shape
                )
            else:
                arrays[name] = np.moveaxis(array, -1, 0)  # MATLAB's habit: sites last.
    return from_memory(arrays, problem)


def _has_shape(found: tuple[int, ...], shape: tuple[int | str, ...]) -> bool:
    sizes = dict(zip(shape, found, strict=False))
    return found == tuple(sizes[size] if isinstance(size, str) else size for size in shape)


def _named(arrays: dict[str, np.ndarray], problem: Problem) -> dict[str, np.ndarray]:
    """A file's only array is the problem's only parameter, whatever it was saved as."""
    if len(arrays) == 1 == len(problem.parameters):
        return {problem.parameters[0].name: next(iter(arrays.values()))}
    return arrays


_BINARY = {
    ".xlsx": _read_workbook,
    ".xlsm": _read_workbook,
    ".parquet": _read_parquet,
    ".npz": _read_npz,
    ".mat": _read_matlab,
}

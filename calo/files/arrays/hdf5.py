"""MATLAB's v7.3 files, which are HDF5 with every array's axes reversed."""

from pathlib import Path
from typing import Any

import numpy as np

from calo.core.errors import CaloError, import_extra
from calo.files.tables.table import MAX_CELLS, MAX_DEPTH, as_objects

_NUMERIC = ("double", "single", "int", "uint", "logical")
_SPARSE = "MATLAB_sparse"  # An attribute, which gives the number of rows.


def load_hdf5(path: Path) -> dict[str, np.ndarray]:
    h5py = import_extra("h5py", "matlab")
    with h5py.File(path, "r") as file:
        reader = _Reader(h5py, file)
        items = reader.members(file)
        lone = next(iter(items.values())) if len(items) == 1 else None
        if isinstance(lone, h5py.Group) and _SPARSE not in lone.attrs:
            items = reader.members(lone)  # A lone struct holds the arrays.
        return {name: reader.array(item, 0) for name, item in items.items()}


class _Reader:
    def __init__(self, h5py: Any, file: Any) -> None:
        self.h5py, self.file, self.values = h5py, file, 0

    def members(self, group: Any) -> dict[str, Any]:
        names = [name for name in group if not name.startswith("#")]
        if not all(isinstance(group.get(n, getlink=True), self.h5py.HardLink) for n in names):
            raise CaloError("It links to other files, which MATLAB's own files never do.")
        return {name: group[name] for name in names}

    def array(self, item: Any, depth: int) -> np.ndarray:
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"cell")).decode()
        group = isinstance(item, self.h5py.Group)
        if group and _SPARSE in item.attrs:
            return self.sparse(item)
        known = (
            kind == "struct" if group else kind.startswith((*_NUMERIC, "char", "cell", "canonical"))
        )
        if not known or depth > MAX_DEPTH or (not group and (item.external or item.is_virtual)):
            raise CaloError(
                f"{item.name[1:]} is a MATLAB {kind} that is nested too deep or readable "
                "only by MATLAB. Save arrays of numbers, chars and cells."
            )
        self.count(1 if group else item.size)
        if group:
            return as_objects([{k: self.plain(v, depth) for k, v in self.members(item).items()}])
        if item.attrs.get("MATLAB_empty"):
            return np.array([""]) if kind == "char" else np.empty((0, 0))
        array = item[()].T
        if kind == "char":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
        if array.dtype == object:
            cells = [self.plain(self.file[reference], depth) for reference in array.flat]
            return as_objects(cells).reshape(array.shape)
        return _numbers(array)

    def sparse(self, group: Any) -> np.ndarray:
        """Stored by columns. A matrix of zeros has only the columns' starts."""
        from scipy.sparse import csc_array

        parts = self.members(group)
        if any(part.external or part.is_virtual for part in parts.values()):
            raise CaloError("It links to other files, which MATLAB's own files never do.")
        shape = int(group.attrs[_SPARSE]), parts["jc"].size - 1
        self.count(shape[0] * shape[1] + sum(part.size for part in parts.values()))
        if "data" not in parts:
            return np.zeros(shape)
        places = (parts[name][()].ravel().astype(np.int64) for name in ("ir", "jc"))
        matrix = csc_array((_numbers(parts["data"][()].ravel()), *places), shape)
        matrix.check_format()
        return matrix.toarray()

    def count(self, values: int) -> None:
        self.values += values
        if self.values > MAX_CELLS:
            raise CaloError(f"It has more than {MAX_CELLS:,} values. Split it into several.")

    def plain(self, item: Any, depth: int) -> Any:
        array = self.array(item, depth + 1)
        return array.squeeze().tolist() if array.size else None


def _numbers(array: np.ndarray) -> np.ndarray:
    return array["real"] + 1j * array["imag"] if array.dtype.names else array

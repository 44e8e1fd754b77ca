"""Sites that are already valid arrays under their exact names, and so need no table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from calo.core.parameter import Parameter, size_names
from calo.core.problem import Problem, constant_sizes, space_at
from calo.files.sites.ragged import Placing
from calo.files.sites.reader import Group, SiteTable
from calo.files.tables.table import Table


def valid_sites(problem: Problem, sites: Any) -> SiteTable | None:
    """None for anything else, and for any fault, which `read_sites` then words."""
    parameters = {parameter.name: parameter for parameter in problem.parameters}
    if not (isinstance(sites, Mapping) and sites and sites.keys() <= parameters.keys()):
        return None
    arrays, sizes, counts = {}, constant_sizes(problem), set[int]()
    for name, values in sites.items():
        shape, array = parameters[name].shape, _valid_array(parameters[name], values)
        if array is None or (leading := array.ndim - len(shape)) not in (0, 1):
            return None
        for size, length in zip(shape, array.shape[leading:], strict=True):
            if length != (sizes.setdefault(size, length) if isinstance(size, str) else size):
                return None
        arrays[name] = array
        counts.update(array.shape[:leading])
    missing = [p for name, p in parameters.items() if name not in arrays]
    if len(counts) > 1 or any(p.default is None for p in missing):
        return None
    if not sizes.keys() >= set(size_names(problem.parameters)):
        return None
    rows = counts.pop() if counts else 1
    whole = {
        name: np.full(
            (rows, *p.shape_for(sizes)),
            arrays.get(name, p.default),
            complex if p.complex else float,
        )
        for name, p in parameters.items()
    }
    site = {name: torch.from_numpy(array) for name, array in whole.items()}
    if any(mask.any() for _, _, mask in space_at(problem, site).conflicts()):
        return None
    group = Group(site, {}, {}, Placing(None, {}))
    return SiteTable([group], sizes, whole, Table([], [], np.arange(1, rows + 1)))


def _valid_array(parameter: Parameter, values: Any) -> np.ndarray | None:
    if not (
        type(values) in (float, int, np.ndarray, torch.Tensor) or isinstance(values, np.number)
    ):
        return None
    try:
        array = np.asarray(values)
    except (RuntimeError, TypeError):  # A tensor with a gradient, or of a type that NumPy lacks.
        return None
    if array.size == 0 or array.dtype.kind not in "iuf" + "c" * parameter.complex:
        return None
    size = abs(array.astype(complex)) if parameter.complex else array.astype(float)
    return array if parameter.is_valid(size).all() else None

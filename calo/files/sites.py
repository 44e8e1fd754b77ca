"""From a file or a table in memory to checked sites, in the problem's own units."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from calo.core.batch import Batch
from calo.core.errors import CaloError
from calo.core.problem import Problem, space_at
from calo.core.sizes import Shape, lengths
from calo.core.variable import Variable
from calo.files.columns import check_passing, in_own_unit
from calo.files.constants import set_constants
from calo.files.entries import Entry, input_entries, read_entries
from calo.files.faults import Faults
from calo.files.layout import find_inputs, find_variables
from calo.files.paths import as_path
from calo.files.ragged import Placing, placings
from calo.files.readers import read_table
from calo.files.records import from_memory
from calo.files.table import Table

SitesLike: TypeAlias = str | os.PathLike | pd.DataFrame | Mapping[str, Any] | list


@dataclass
class Group:
    """Sites of equal sizes."""

    site: Batch
    kept: Batch  # The variables that the table fixes.
    placing: Placing


@dataclass
class SiteTable:
    groups: list[Group]
    sizes: dict[str, int]  # The greatest.
    parameters: dict[str, np.ndarray]  # Of all sites, with NaN for what is absent.
    table: Table  # The user's own columns. Inputs that were text are numbers now.

    @property
    def site(self) -> Batch:
        if len(self.groups) > 1:
            raise CaloError("These sites differ in size. Give a table for each size here.")
        return self.groups[0].site


def read_sites(
    problem: Problem,
    sites: SitesLike | None,
    values: Mapping[str, Any] | None = None,
    keep: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> SiteTable:
    """Read and check sites. `values` gives columns with one value for all of them."""
    if isinstance(sites, str | os.PathLike):
        table = read_table(as_path(sites), problem, encoding)
        faults = Faults(str(sites), table.contents)
    else:
        table = Table([], [], np.ones(1, int)) if sites is None else from_memory(sites, problem)
        faults = Faults("The input")
    if len(table.rows) == 0:
        raise CaloError(f"{faults.source} holds no sites. It needs a header row, and a row a site.")
    if values:
        set_constants(problem, table, values, decimal)
    matches, sizes = find_inputs(problem, table.headers, faults)
    kept_places = find_variables(problem, table.headers, keep, sizes, faults)
    inputs = input_entries(matches)
    entries = {
        key: Entry(m.parameter.shape, key[2], places, m.parameter.complex, m.unit)
        for key, (m, places) in inputs.items()
    }
    for variable in (v for v in problem.variables if v.name in kept_places):
        indices = np.ndindex(lengths(variable.shape, sizes))
        for index, places in zip(indices, kept_places[variable.name], strict=True):
            entries["kept", variable.name, index] = Entry(
                variable.shape, index, places, variable.complex
            )

    numbers, present = read_entries(table, entries, sizes, decimal, faults)
    for key, (match, places) in inputs.items():
        numbers[key] = in_own_unit(table, places[0], match, numbers[key], faults)
    used = {*matches, *(place for entry in entries.values() for place in entry.places)}
    for place in sorted(set(range(len(table.headers))) - used):
        check_passing(table, place, faults)
    faults.raise_any()

    columns: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
    for key in sorted(numbers):
        columns[key[:2]].append(numbers.pop(key))

    def array(role: str, name: str, shape: Shape, fill: Any = None) -> np.ndarray:
        whole, found = (len(table.rows), *lengths(shape, sizes)), columns.pop((role, name), None)
        return np.stack(found, -1).reshape(whole) if found else np.full(whole, fill)

    parameters = {
        p.name: array("input", p.name, p.shape, (complex if p.complex else float)(p.default or 0))
        for p in problem.parameters
    }
    kept = [(v, array("kept", v.name, v.shape)) for v in problem.variables if v.name in kept_places]
    groups = [
        Group(
            {
                p.name: torch.from_numpy(parameters[p.name][placing.index(p.shape)])
                for p in problem.parameters
            },
            {v.name: torch.from_numpy(values[placing.index(v.shape)]) for v, values in kept},
            placing,
        )
        for placing in placings(present)
    ]
    for group in groups:
        _check_limits(problem, group, table.rows[group.placing.index(())], faults)
    faults.raise_any()
    return SiteTable(groups, sizes, parameters, table)


def _check_limits(problem: Problem, group: Group, rows: np.ndarray, faults: Faults) -> None:
    space = space_at(problem, group.site)

    def describe(row: int, variable: Variable, reason: str) -> str:
        facts = variable.outline(space.limits[variable.name]) | {
            "kept": group.kept.get(variable.name)
        }
        values = {
            k: v[min(row, len(v) - 1)].squeeze()
            for k, v in facts.items()
            if isinstance(v, torch.Tensor)
        }
        shown = "; ".join(f"{k} {v.tolist()}" for k, v in values.items() if v.numel() <= 16)
        return f"Row {rows[row]}: {variable.name} {reason}" + (f" ({shown})." if shown else ".")

    for variable, reason, mask in (*space.conflicts(), *space.violations(group.kept)):
        faults.add_each(mask.numpy(), partial(describe, variable=variable, reason=reason))

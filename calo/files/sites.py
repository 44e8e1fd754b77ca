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
from calo.core.budget import Budget
from calo.core.errors import CaloError, require_choice
from calo.core.problem import Problem
from calo.files.cells import decimal_mark
from calo.files.columns import check_passing, read_input, read_numbers
from calo.files.constants import set_constants
from calo.files.faults import Faults
from calo.files.headers import words
from calo.files.layout import find_inputs
from calo.files.paths import as_path
from calo.files.readers import read_table
from calo.files.records import from_memory
from calo.files.table import Table

SitesLike: TypeAlias = str | os.PathLike | pd.DataFrame | Mapping[str, Any] | list


@dataclass
class SiteTable:
    site: Batch
    kept: Batch  # The budgets that the table fixes.
    table: Table  # The user's own columns. Inputs that were text are numbers now.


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
    kept_places = _find_kept(problem, table, keep, sizes, faults)

    places = [*matches, *(place for some in kept_places.values() for place in some)]
    mark = decimal_mark([table.columns[place] for place in places], table.separator, decimal)
    entries: dict[str, dict[tuple[int, ...], np.ndarray]] = defaultdict(dict)
    for place, match in matches.items():
        if match.unit_fits:
            column = read_input(table, place, match, mark, faults)
            entries[match.parameter.name][match.entry] = column
    kept = {
        name: _stacked([read_numbers(table, place, mark, "", faults) for place in some])
        for name, some in kept_places.items()
    }
    for place in sorted(set(range(len(table.headers))) - set(places)):
        check_passing(table, place, faults)
    faults.raise_any()

    site = {}
    for parameter in problem.parameters:
        shape = len(table.rows), *parameter.shape_for(sizes)
        if found := entries.pop(parameter.name, None):
            site[parameter.name] = _stacked([found[key] for key in sorted(found)]).reshape(shape)
        else:
            site[parameter.name] = torch.from_numpy(np.full(shape, parameter.default, float))
    result = SiteTable(site, kept, table)
    for budget in problem.budgets:
        _check_budget(budget, result, sizes, faults)
    faults.raise_any()
    return result


def _stacked(columns: list[np.ndarray]) -> torch.Tensor:
    return torch.from_numpy(np.stack(columns, -1))


def _find_kept(
    problem: Problem, table: Table, keep: Sequence[str], sizes: dict[str, int], faults: Faults
) -> dict[str, list[int]]:
    budgets = {budget.name: budget for budget in problem.budgets}
    headers = [words(header) for header in table.headers]
    places = {}
    for name in keep:
        require_choice("budget to keep", name, budgets)
        columns = budgets[name].columns(sizes)
        if all(headers.count(words(column)) == 1 for column in columns):
            places[name] = [headers.index(words(column)) for column in columns]
        else:
            faults.add(f"Keeping {name} needs the columns {', '.join(columns)}, once each.")
    return places


def _check_budget(budget: Budget, sites: SiteTable, sizes: dict[str, int], faults: Faults) -> None:
    rows = sites.table.rows
    limits, kept = budget.limits(sites.site, sizes), sites.kept.get(budget.name)
    broken = budget.conflicts(limits) | ({} if kept is None else budget.violations(limits, kept))

    def describe(row: int, reason: str) -> str:
        facts = [f"minimums {limits.low.expand(len(rows), -1)[row].tolist()}"]
        if limits.total is not None:
            facts.append(f"total {limits.total.expand(len(rows), 1)[row].item():.12g}")
        if kept is not None:
            facts.append(f"kept {kept[row].tolist()}, which sum to {kept[row].sum():.12g}")
        return f"Row {rows[row]}: {budget.name} {reason} ({'; '.join(facts)})."

    for reason, mask in broken.items():
        faults.add_each(mask.expand(len(rows)).numpy(), partial(describe, reason=reason))

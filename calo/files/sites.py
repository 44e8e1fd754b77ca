"""From a file or a table in memory to checked sites, in the problem's own units."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from calo.core.batch import Batch
from calo.core.budget import Budget
from calo.core.errors import CaloError, require_choice
from calo.core.problem import Problem
from calo.files import units
from calo.files.cells import decimal_mark, to_numbers
from calo.files.faults import Faults
from calo.files.headers import HeaderMatcher, Match, words
from calo.files.layout import find_inputs
from calo.files.readers import read_table
from calo.files.records import from_memory
from calo.files.table import TEXT, Table

log = logging.getLogger(__name__)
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
        table, faults = read_table(Path(sites), problem, encoding), Faults(str(sites))
    else:
        table = Table([], [], np.ones(1, int)) if sites is None else from_memory(sites, problem)
        faults = Faults("The input")
    if len(table.rows) == 0:
        raise CaloError(f"{faults.source} holds no sites. It needs a header row, and a row a site.")
    given = _add_values(problem, table, values or {}, keep)
    matches, sizes = find_inputs(problem, table.headers, faults)
    kept_places = _find_kept(problem, table, keep, sizes, faults)

    places = [*matches, *(place for some in kept_places.values() for place in some)]
    mark = decimal_mark(
        [table.columns[p] for p in places if p not in given], table.separator, decimal
    )
    parts: dict[str, dict[tuple[int, ...], np.ndarray]] = {p.name: {} for p in problem.parameters}
    for place, match in matches.items():
        if match.unit_fits:
            parts[match.parameter.name][match.entry] = _read_input(
                table, place, match, mark, faults
            )
    kept = {
        name: [_read_numbers(table, place, mark, "", faults) for place in some]
        for name, some in kept_places.items()
    }
    faults.raise_any()

    site = {}
    for parameter in problem.parameters:
        shape, found = (len(table.rows), *parameter.shape_for(sizes)), parts.pop(parameter.name)
        columns = [found[index] for index in sorted(found)]
        array = (
            np.stack(columns, -1).reshape(shape)
            if found
            else np.full(shape, parameter.default, float)
        )
        site[parameter.name] = torch.from_numpy(array)
    result = SiteTable(site, {k: torch.from_numpy(np.stack(v, -1)) for k, v in kept.items()}, table)
    for budget in problem.budgets:
        _check_budget(budget, result, sizes, faults)
    faults.raise_any()
    return result


def _add_values(
    problem: Problem, table: Table, values: Mapping[str, Any], keep: Sequence[str]
) -> range:
    """Append a column for each value, in place of any for the same input. Returns their places."""
    matcher, added = HeaderMatcher(problem), from_memory(values, problem)
    if values and len(added.rows) != 1:
        raise CaloError("Each set value must be one site's. Put lists in the sites themselves.")
    own = len(table.headers)
    for header, column in zip(added.headers, added.columns, strict=True):
        match = matcher(header)
        if match is None and not (keep and _is_part(problem, header)):
            require_choice(
                "site column", header, [p.name for p in problem.parameters if not p.shape]
            )
        for place in reversed(range(own)):
            other = matcher(table.headers[place])
            if (
                (other and other[:2] == match[:2])
                if match
                else words(table.headers[place]) == words(header)
            ):
                log.warning(
                    "Using the set value of %s, not the column %r.", header, table.headers[place]
                )
                del table.headers[place], table.columns[place]
                own -= 1
        # Typed on a command line, so it is read apart from the file's conventions.
        mark = decimal_mark([column], "", None)
        number = to_numbers(column, mark, match.unit if match else "")
        if not np.isfinite(number).all():
            raise CaloError(
                f"The value {str(column[0])!r} that is set for {header} is not a number."
            )
        table.headers.append(header)
        table.columns.append(np.repeat(_plain(number), len(table.rows)))
    return range(own, len(table.headers))


def _is_part(problem: Problem, header: str) -> bool:
    sizes = dict.fromkeys(problem._size_names, 1000)
    return any(header in budget.columns(sizes) for budget in problem.budgets)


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


def _read_numbers(table: Table, place: int, mark: str, unit: str, faults: Faults) -> np.ndarray:
    cells = table.columns[place]
    numbers = to_numbers(cells, mark, unit)

    def describe(row: int) -> str:
        where, text = _where(table, row, place), str(cells[row])
        if cells[row] is None or not text.strip():
            return f"{where}: the cell is empty."
        style = (
            f" The file's decimal mark is {mark!r}." if ({",", "."} - {mark}) & set(text) else ""
        )
        return f"{where}: {text[:40]!r} is not a finite real number.{style}"

    faults.add_each(~np.isfinite(numbers), describe)
    if cells.dtype == TEXT or getattr(cells.dtype, "kind", "O") in "OU":
        table.columns[place] = _plain(numbers)
    return numbers


def _plain(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers as integers, so that 4 is written back as 4."""
    whole = (np.abs(numbers) < 2**53).all() and (numbers == numbers.round()).all()
    return numbers.astype(np.int64) if whole else numbers


def _read_input(table: Table, place: int, match: Match, mark: str, faults: Faults) -> np.ndarray:
    parameter = match.parameter
    given = _read_numbers(table, place, mark, match.unit, faults)
    values = units.convert(given, match.unit, parameter.unit)
    valid = np.isfinite(values) & (values >= parameter.low) & (values <= parameter.high)

    def describe(row: int) -> str:
        ends = units.convert(np.array([parameter.low, parameter.high]), parameter.unit, match.unit)
        hint = parameter.hint
        if words(match.unit) != words(parameter.unit):
            hint = f"is it really in {match.unit}? If not, call the column {parameter.name}"
        span = f"{ends[0]:g} to {ends[1]:g} {match.unit}".strip()
        cause = f"; {hint}." if hint else "."
        return (
            f"{_where(table, row, place)}: {given[row]:g} is outside the valid range, {span}{cause}"
        )

    faults.add_each(np.isfinite(given) & ~valid, describe)
    if parameter.integer:
        faults.add_each(
            valid & (values != values.round()),
            lambda row: f"{_where(table, row, place)}: {given[row]} must be a whole number.",
        )
    return values


def _where(table: Table, row: int, place: int) -> str:
    return f"Row {table.rows[row]}, column {table.headers[place]!r}"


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

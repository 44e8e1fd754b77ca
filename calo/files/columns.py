"""Reading one column of a table as checked numbers."""

import numpy as np

from calo.files import units
from calo.files.cells import to_numbers
from calo.files.faults import Faults
from calo.files.headers import Match, words
from calo.files.table import TEXT, Table


def read_numbers(table: Table, place: int, mark: str, unit: str, faults: Faults) -> np.ndarray:
    """The column as float64. In the table, numbers take the place of their text."""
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
        table.columns[place] = whole_as_integers(numbers)
    return numbers


def whole_as_integers(numbers: np.ndarray) -> np.ndarray:
    """So that 4 is written back as 4, not 4.0."""
    whole = (np.abs(numbers) < 2**53).all() and (numbers == numbers.round()).all()
    return numbers.astype(np.int64) if whole else numbers


def read_input(table: Table, place: int, match: Match, mark: str, faults: Faults) -> np.ndarray:
    """The column in its parameter's unit, checked against the valid range."""
    parameter = match.parameter
    given = read_numbers(table, place, mark, match.unit, faults)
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

"""Refusing a varied name that would give a curve which is not what its axis says."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from calo.core.batch import take
from calo.core.errors import CaloError
from calo.hidden.reduction import reduction_of
from calo.studies.behaviour import changed_function, function_values
from calo.studies.measuring import Outcome
from calo.studies.points import STEPS, Cell, Point
from calo.studies.variants import key_of, keys_of

_TRIED_SITES = 16
_STRANGE_VALUES = torch.nan, 0.0, torch.inf  # A function that reads a parameter shows one of them.
_ADVICE = (
    "If a sampler computes other parameters from it, make it an argument of a function that "
    "returns the problem."
)


def require_read_parameters(cells: Sequence[Cell]) -> None:
    """Refuse a parameter that is varied or set, but that none of the study's problems reads."""
    for name in dict.fromkeys(name for cell in cells for name in cell.values):
        giving = [cell for cell in cells if name in cell.values]
        is_set = any(name in (cell.scheme.set or {}) for cell in giving)
        is_constant = len({key_of(cell.values[name]) for cell in giving}) == 1 and not is_set
        if not (is_constant or any(_may_read(cell, name) for cell in giving)):
            raise CaloError(
                f"The study gives {name!r} a value, but neither the objective nor a constraint or "
                f"a limit reads it, so that can have no effect. {_ADVICE}"
            )


def _may_read(cell: Cell, name: str) -> bool:
    problem = cell.subject.problem
    reduction = reduction_of(problem)
    if cell.runs_own_code or (reduction and reduction.joint):  # The posterior reads all it sees.
        return True
    cell.restore()
    site = take(cell.groups()[0].site, slice(_TRIED_SITES))
    usual = function_values(problem, site)
    others = (site | {name: torch.full_like(site[name], value)} for value in _STRANGE_VALUES)
    return not usual or any(changed_function(usual, function_values(problem, o)) for o in others)


def require_effects(
    points: Sequence[Point], cells: Sequence[Cell], outcomes: Mapping[Cell, Outcome]
) -> None:
    """Refuse a varied name that has changed neither a result nor a function's value anywhere.

    That is what an argument does that the study's function ignores.
    """
    schemes = len(cells) // len(points)
    for name in (name for name in points[0] if name != STEPS):
        curves: dict[Any, list[Cell]] = defaultdict(list)
        for row, cell in enumerate(cells):
            others = {k: v for k, v in points[row // schemes].items() if k != name}
            curves[keys_of(others), row % schemes].append(cell)
        pairs = [(first, other) for first, *rest in curves.values() for other in rest]
        is_flat = pairs and all(
            np.array_equal(outcomes[one].objective, outcomes[other].objective, equal_nan=True)
            for one, other in pairs
        )
        if is_flat and not any(_differ(*pair) for pair in pairs):
            raise CaloError(
                f"The study varies {name!r}, but that has no effect: the problem and all results "
                "are the same at each of its values. Check that your functions read it."
            )


def _differ(first: Cell, second: Cell) -> bool:
    def behaviour(cell: Cell) -> dict[str, np.ndarray]:
        cell.restore()
        return function_values(cell.subject.problem, cell.groups()[0].site)

    return changed_function(behaviour(first), behaviour(second)) is not None

"""What must not change in a problem between a model's training and its use."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.problem import Problem
from calo.core.scenario import Ranges

_GOLDEN = (math.sqrt(5) - 1) / 2


def probe_sites(problem: Problem, ranges: Ranges, sites: int) -> Batch:
    """Sites near the middle of the trained ranges. Stored outlines depend on this formula."""
    sizes = {name: round(sum(ranges[name]) / 2) for name in problem._size_names}
    site = {}
    for parameter in problem.parameters:
        low, high = ranges[parameter.name]
        shape = sites, *parameter.shape_for(sizes)
        spread = _spread(math.prod(shape), sum(parameter.name.encode())).reshape(shape)
        values = low + (high - low) * (0.3 + 0.4 * spread)
        site[parameter.name] = torch.from_numpy(values.round() if parameter.integer else values)
    return site


def _spread(length: int, start: int = 1) -> np.ndarray:
    return np.arange(start, start + length) * _GOLDEN % 1


def outline(problem: Problem, ranges: Ranges) -> dict[str, Any]:
    return _structure(problem) | {"details": _details(problem, ranges)}


def first_change(saved: dict[str, Any], problem: Problem, ranges: Ranges) -> str | None:
    """How the problem differs from a saved outline, in words that follow "trained with"."""
    for key, value in _structure(problem).items():
        if saved[key] != value:
            return f"the {key} {saved[key]}, but the problem now has {value}"
    if "details" not in saved:
        return None
    details = _details(problem, ranges)
    for key, old in saved["details"].items():
        new = details.get(key)
        if isinstance(old, float) and isinstance(new, float):
            if not math.isclose(old, new, rel_tol=1e-6):
                return f"another {key}"
        elif old != new:
            return f"another {key}"
    return None


def _structure(problem: Problem) -> dict[str, Any]:
    sizes = dict.fromkeys(problem._size_names, 1)
    return {
        "parameters": {p.name: list(p.shape) for p in problem.parameters},
        "budgets": [[budget.name, budget.logits(sizes)] for budget in problem.budgets],
        "goal": "maximize" if problem.maximize else "minimize",
    }


def _details(problem: Problem, ranges: Ranges) -> dict[str, Any]:
    """Limits count by their values on a probe, which also tells two functions apart."""
    site = probe_sites(problem, ranges, 3)
    sizes = problem._sizes(site)
    details: dict[str, Any] = {f"unit of {p.name}": p.unit or None for p in problem.parameters}
    details = {key: unit for key, unit in details.items() if unit}
    for budget in problem.budgets:
        facts = dict(zip(("total", "minimum", "maximum"), budget.limits(site, sizes), strict=True))
        for key, value in (facts | {"integer": budget.integer, "at_most": budget.at_most}).items():
            details[f"`{key}` of {budget.name!r}"] = (
                _fingerprint(value, count(site)) if isinstance(value, Tensor) else value
            )
    return details


def _fingerprint(values: Tensor, sites: int) -> float:
    flat = values.detach().expand(sites, *values.shape[1:]).nan_to_num(0, 0, 0).numpy().ravel()
    return float(flat @ (1 + _spread(len(flat))))

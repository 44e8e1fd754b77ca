"""What must not change in a problem between a model's training and its use."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.parameter import size_names
from calo.core.problem import Problem, constant_sizes, space_at
from calo.core.scenario import Ranges

_GOLDEN = (math.sqrt(5) - 1) / 2


def probe_sites(problem: Problem, ranges: Ranges, sites: int) -> Batch:
    """Sites near the middle of the trained ranges. Stored outlines depend on this formula."""
    sizes = {name: round(sum(ranges[name]) / 2) for name in size_names(problem.parameters)}
    site = {}
    for parameter in problem.parameters:
        low, high = ranges[parameter.name]
        shape = sites, *parameter.shape_for(sizes)
        spread = _spread(math.prod(shape), sum(parameter.name.encode())).reshape(shape)
        values = low + (high - low) * (0.3 + 0.4 * spread)
        values = values * np.exp(1j * 997 * spread) if parameter.complex else values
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
    sizes = dict.fromkeys(size_names(problem.parameters), 1) | constant_sizes(problem)
    return {
        "parameters": {p.name: list(p.shape) for p in problem.parameters},
        "budgets": [[v.name, v.logits(sizes)] for v in problem.variables],
        "goal": "maximize" if problem.maximize else "minimize",
    }


def _details(problem: Problem, ranges: Ranges) -> dict[str, Any]:
    """Limits count by their values on a probe, which also tells two functions apart."""
    site = probe_sites(problem, ranges, 3)
    details: dict[str, Any] = {f"unit of {p.name}": p.unit for p in problem.parameters if p.unit}
    details |= {f"type of {p.name}": "complex" if p.complex else "real" for p in problem.parameters}
    for variable, limits in zip(
        problem.variables, space_at(problem, site).limits.values(), strict=True
    ):
        own = {"kind": type(variable).__name__, "shape": list(variable.shape)}
        for key, value in (own | variable.outline(limits)).items():
            details[f"`{key}` of {variable.name!r}"] = (
                _fingerprint(value, count(site)) if isinstance(value, Tensor) else value
            )
    return details


def _fingerprint(values: Tensor, sites: int) -> float:
    flat = values.detach().expand(sites, *values.shape[1:]).nan_to_num(0, 0, 0).numpy().ravel()
    return float(flat @ (1 + _spread(len(flat))))

"""What must not change in a problem between a model's training and its use."""

import logging
import math
import warnings
from typing import Any

import numpy as np
from torch import Tensor

from calo.analysis.probes import probe_values
from calo.core.batch import count
from calo.core.errors import interface
from calo.core.parameter import size_names
from calo.core.problem import Problem, constant_sizes, margins_at, space_at
from calo.core.scenario import Ranges, probe_sites, scattered

log = logging.getLogger(__name__)
_PROBE_SITES = 6
_SAME = 1e-5  # Leaves room for float32, and for another processor's rounding.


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


def behaviour(problem: Problem, ranges: Ranges) -> dict[str, list[list[float]]]:
    """A digest of the values of the objective and each constraint, and their size, at each probe.

    Stored models depend on this formula.
    """
    digests = {}
    site = probe_sites(problem.parameters, ranges, _PROBE_SITES)
    for what, values in probe_values(problem, site).items():
        flat = values.nan_to_num(0, 0, 0).clamp(-1e100, 1e100).numpy()
        weights = 1 + scattered(flat.shape[1])
        digests[what] = [(flat @ weights).tolist(), (abs(flat) @ weights).tolist()]
    return digests


def is_stale(saved: dict[str, Any] | None, problem: Problem, ranges: Ranges) -> bool:
    """Whether a function has changed since `behaviour` was saved. If so, the user is warned."""
    now = behaviour(problem, ranges) if saved else {}
    for what, (digest, size) in (saved or {}).items():
        if (
            what not in now
            or (abs(np.subtract(now[what][0], digest)) > _SAME * np.array(size)).any()
        ):
            text = (
                f"The {what} has changed since this model was trained, so it may be far from "
                "optimal, and its measured gaps no longer hold. Train it again."
            )
            if interface.get() == "python":
                warnings.warn(text, stacklevel=2)
            else:
                log.warning(text)
            return True
    return False


def _structure(problem: Problem) -> dict[str, Any]:
    sizes = dict.fromkeys(size_names(problem.parameters), 1) | constant_sizes(problem)
    return {
        "parameters": {p.name: list(p.shape) for p in problem.parameters},
        "budgets": [[v.name, v.logits(sizes)] for v in problem.variables],
        "goal": "maximize" if problem.maximize else "minimize",
    }


def _details(problem: Problem, ranges: Ranges) -> dict[str, Any]:
    """Limits count by their values on a probe, which also tells two functions apart."""
    site = probe_sites(problem.parameters, ranges, 3)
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
    details["list of constraints"] = [constraint.name for constraint in problem.constraints]
    if problem.constraints:
        margins = margins_at(problem, site)
        bounds = margins.by_side(margins.bound)
        for side, bound in zip(margins.sides, bounds, strict=True):
            details[f"`{side.kind}` of {side.constraint.name!r}"] = _fingerprint(bound, count(site))
    return details


def _fingerprint(values: Tensor, sites: int) -> float:
    flat = values.detach().expand(sites, *values.shape[1:]).nan_to_num(0, 0, 0).numpy().ravel()
    return float(flat @ (1 + scattered(len(flat))))

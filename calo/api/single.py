"""The short way for one site of a small built-in problem, as a graph in plain Python.

Whatever is unusual about a site sends it the general way, which also words every error. A user's
problem never comes here, since its functions may read values that change between calls.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.problem import Problem, space_at
from calo.core.ranking import sign
from calo.core.scenario import probe_sites
from calo.export.flat import input_layout
from calo.files.results import Arrays
from calo.graph.nodes import Untraceable
from calo.graph.python import render
from calo.graph.trace import trace
from calo.networks.policy import Policy
from calo.problems import is_built_in
from calo.solvers.notes import range_notes
from calo.solvers.results import result_tensors

_MOST_WEIGHTS = 4000  # Beyond this, torch multiplies faster.
_NUMBERS = {float, int, np.float64, np.float32, np.int64, np.int32}
_replays: WeakKeyDictionary[Policy, "_Replay | None"] = WeakKeyDictionary()


def solve_one(policy: Policy, solver: str, site: Any) -> Arrays | None:
    """What `solve_arrays` returns for a dict with one number for each parameter, or else None."""
    problem = policy.problem
    if not (is_built_in(problem) and (values := _plain_values(problem, site))):
        return None
    if policy not in _replays:
        _replays[policy] = _replay_of(policy)
    if (replay := _replays[policy]) is None:
        return None
    try:
        return replay.solve(problem, values, polish=solver == "auto")
    except (ArithmeticError, ValueError):
        return None


def _plain_values(problem: Problem, site: Any) -> list[float] | None:
    if not isinstance(site, Mapping):
        return None
    values, given = [], 0
    for parameter in problem.parameters:
        value, given = site.get(parameter.name, parameter.default), given + (parameter.name in site)
        if type(value) in (np.ndarray, Tensor) and value.shape in ((), (1,)):
            value = value.item()
        elif type(value) is list and len(value) == 1:
            value = value[0]
        if parameter.shape or type(value) not in _NUMBERS or not abs(value) < 1e30:
            return None
        if not parameter.is_valid(value := float(value)):
            return None
        values.append(value)
    return values if given == len(site) else None


def _replay_of(policy: Policy) -> "_Replay | None":
    problem = policy.problem
    simple = not (problem.constraints or problem.estimate or problem.rivals)
    if not (simple and problem.polish and policy.trainable_parameters() <= _MOST_WEIGHTS):
        return None
    try:
        return _Replay(policy)
    except Untraceable:
        return None


class _Replay:
    """It holds no policy, so that it goes when the policy does."""

    def __init__(self, policy: Policy) -> None:
        problem, layout = policy.problem, input_layout(policy.problem, {})
        site = probe_sites(problem.parameters, policy.ranges, 1)
        with torch.no_grad():
            allocation = policy(site)
        results, notes = result_tensors(problem, site, allocation)
        self.variables = {name: value.shape[1:] for name, value in allocation.items()}
        self.results = {name: value.shape for name, value in results.items()}
        self.notes = [*notes, *range_notes(policy, site)]
        self.widths = [value.numel() for value in allocation.values()]

        def propose(flat: Tensor) -> list[Tensor]:
            site = layout.split(flat[None])
            space = space_at(problem, site)
            candidates = _flat(space.decode(policy.logits(site, space)), 2)
            conflicts = torch.cat([mask for _, _, mask in space.conflicts()])
            return [
                conflicts,
                torch.cat([*range_notes(policy, site).values()]),
                *candidates.unbind(),
            ]

        def report(flat: Tensor) -> list[Tensor]:
            site, allocation = layout.split(flat[None]), self._named(flat[None, layout.length :])
            results, notes = result_tensors(problem, site, allocation)
            score = sign(problem) * results[problem.objective_name]
            feasible = space_at(problem, site).feasible(allocation)
            return [torch.cat([feasible, score]), torch.cat([*notes.values()]), *results.values()]

        self.propose = _as_python(propose, _flat(site)[0])
        self.report = _as_python(report, torch.cat([_flat(site)[0], _flat(allocation)[0]]))

    def _named(self, rows: Tensor) -> Batch:
        parts = zip(self.variables.items(), rows.split(self.widths, 1), strict=True)
        return {name: part.reshape(-1, *shape) for (name, shape), part in parts}

    def solve(self, problem: Problem, values: list[float], polish: bool) -> Arrays | None:
        conflicts, outside, *candidates = self.propose(*values)
        if any(conflicts) or (polish and any(outside)):
            return None
        if polish:
            assert problem.polish is not None
            copies = np.repeat(values, len(candidates)).reshape(len(values), -1)
            site = dict(
                zip(
                    (p.name for p in problem.parameters), map(torch.from_numpy, copies), strict=True
                )
            )
            found = problem.polish(site, self._named(torch.from_numpy(np.array(candidates, float))))
            candidates = _flat({name: found[name] for name in self.variables}).tolist() + candidates
        reports = (self.report(*values, *candidate) for candidate in candidates)
        (feasible, _), notes, *results = max(reports, key=lambda report: report[0])
        if not (feasible and math.isfinite(sum(map(sum, results)))):
            return None
        text = "; ".join(
            note for note, holds in zip(self.notes, notes + outside, strict=True) if holds
        )
        return {
            name: np.array(result, float).reshape(shape)
            for (name, shape), result in zip(self.results.items(), results, strict=True)
        } | {"notes": np.array([text])}


def _as_python(function: Callable[[Tensor], list[Tensor]], example: Tensor) -> Callable[..., Any]:
    found = trace(lambda given: function(given["flat"]), {"flat": example})
    return render(found.inputs["flat"], found.outputs)


def _flat(batch: Batch, axes: int = 1) -> Tensor:
    """All values side by side, after the first axes."""
    return torch.cat([value.reshape(*value.shape[:axes], -1) for value in batch.values()], -1)

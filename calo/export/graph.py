"""A policy as one function from raw site columns to a feasible allocation and its objective."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from calo.core.batch import Batch
from calo.core.problem import Problem, sizes_at, space_at
from calo.core.ranking import is_solved, pick, winners
from calo.core.space import Layout, Space
from calo.core.variable import Variable
from calo.export.slots import Slots
from calo.networks.policy import Policy

_ARITHMETIC = re.compile(r"_*r?(add|sub|mul|div|truediv|pow|lt|le|gt|ge|where)_*")


class _ExactLiterals(TorchFunctionMode):
    """The exporter cuts Python floats to float32. As float64 tensors they keep every digit."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.unbind:  # Picking takes one node a part; the exporter's unbind, two.
            axis = args[1] if len(args) > 1 else (kwargs or {}).get("dim", 0)
            return tuple(args[0].select(axis, i) for i in range(args[0].shape[axis]))
        if getattr(func, "__name__", "") in ("clamp", "clip") and args[0].is_floating_point():
            # The exporter fails on a float limit beside an int one.
            args = [float(a) if type(a) is int else a for a in args]
            kwargs = {k: float(a) if type(a) is int else a for k, a in (kwargs or {}).items()}
        double = any(isinstance(arg, Tensor) and arg.dtype == torch.float64 for arg in args)
        if double and _ARITHMETIC.fullmatch(getattr(func, "__name__", "")):
            args = [
                torch.tensor(a, dtype=torch.float64) if isinstance(a, float) else a for a in args
            ]
        return func(*args, **(kwargs or {}))


class Graph(nn.Module):
    """Named inputs with the sites first, and the outputs of `output_names`."""

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, site: Batch) -> tuple[Tensor, ...]:
        problem, outputs = self.policy.problem, list[Tensor]()
        with _ExactLiterals():
            allocation, objective, solved = _answer(self.policy, site, space_at(problem, site))
            for variable in problem.variables:
                value = allocation[variable.name]
                outputs += value.unbind(1) if variable.shape and _as_columns(variable) else [value]
        return *outputs, objective, *[solved] * bool(problem.constraints)


class FlatGraph(nn.Module):
    """One site's numbers in a row. Out come the variables, the objective, and 1 if all is well."""

    def __init__(self, policy: Policy, inputs: Slots) -> None:
        super().__init__()
        self.policy, self.inputs = policy, inputs

    def forward(self, site: Tensor) -> Tensor:
        with _ExactLiterals():
            named = self.inputs.split(site)
            space = space_at(self.policy.problem, named)
            allocation, objective, solved = _answer(self.policy, named, space)
            sound = solved & space.feasible(allocation) & objective.isfinite()
            for _, _, conflict in space.conflicts():
                sound = sound & ~conflict
            parts = *allocation.values(), objective, sound.double()
            return torch.cat([part.reshape(-1) for part in parts])


def _answer(policy: Policy, site: Batch, space: Space) -> tuple[Batch, Tensor, Tensor]:
    """The best candidate, its objective, and whether it meets the constraints."""
    problem = policy.problem
    candidates, scores = policy.candidates(site, space, policy.logits(site, space))
    # One table for all variables and the score: every node counts in a single site's time.
    flat = [v.flatten(2) if v.ndim > 2 else v[..., None] for v in (*candidates.values(), scores)]
    best, allocation, start = pick(torch.cat(flat, -1), winners(scores)), {}, 0
    for name, values in candidates.items():
        entries = math.prod(values.shape[2:])
        allocation[name] = best[:, start : start + entries].reshape(-1, *values.shape[2:])
        start += entries
    merit = best[:, -1]
    if problem.constraints or problem.estimate is not None:
        objective = problem.objective(site, allocation)
    else:
        objective = merit if problem.maximize else -merit
    return allocation, objective, is_solved(merit) if problem.constraints else merit == merit


def _as_columns(variable: Variable) -> bool:
    """A short list of fixed length has an output for each entry. Anything else is one array."""
    return len(variable.shape) <= 1 and not any(isinstance(size, str) for size in variable.shape)


def output_names(problem: Problem) -> list[str]:
    names = [v.columns({}) if _as_columns(v) else [v.name] for v in problem.variables]
    names += [[problem.objective_name], ["feasible"] * bool(problem.constraints)]
    return [name for some in names for name in some]


def allocation_in(outputs: Sequence[Any], problem: Problem, site: Batch) -> Batch:
    """The way back from the graph's outputs."""
    named = dict(zip(output_names(problem), map(torch.from_numpy, outputs), strict=True))
    shapes = Layout(problem.variables, sizes_at(problem, site)).shapes(-1)
    return {
        v.name: torch.stack([named[c] for c in v.columns({})], -1).reshape(shapes[v.name])
        if _as_columns(v)
        else named[v.name]
        for v in problem.variables
    }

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
from calo.core.space import Layout
from calo.core.variable import Variable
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
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, site: Batch) -> tuple[Tensor, ...]:
        problem = self.policy.problem
        with _ExactLiterals():
            logits = self.policy.logits(site)
            candidates, scores = self.policy.candidates(site, space_at(problem, site), logits)
            # One table for all variables and the score: every node counts in a single site's time.
            flat = [
                v.flatten(2) if v.ndim > 2 else v[..., None] for v in (*candidates.values(), scores)
            ]
            best, outputs, start = pick(torch.cat(flat, -1), winners(scores)), [], 0
            allocation = {}
            for variable in problem.variables:
                shape = candidates[variable.name].shape[2:]
                entries = math.prod(shape)
                allocation[variable.name] = best[:, start : start + entries].reshape(-1, *shape)
                if _as_columns(variable):
                    outputs += [best[:, start + entry] for entry in range(entries)]
                else:
                    outputs.append(allocation[variable.name])
                start += entries
            if problem.constraints:
                return (*outputs, problem.objective(site, allocation), is_solved(best[:, -1]))
            if problem.estimate is not None:
                return (*outputs, problem.objective(site, allocation))
            return (*outputs, best[:, -1] if problem.maximize else -best[:, -1])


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

"""The cost of a training step. It is counted, and never timed, so that a seed gives one model."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from calo.core.batch import Batch, count, take
from calo.core.problem import Problem
from calo.core.scenario import Ranges
from calo.learning.losses import Examples, losses
from calo.networks.plan import Plan
from calo.networks.policy import Policy
from calo.networks.recipe import Recipe

# About what one core takes: for the optimiser, for a call of torch, and for a byte that it touches.
_STEP_MS, _CALL_MS, _BYTE_MS = 0.5, 6.2e-3, 8e-8
_FEW, _MORE = 2, 6  # Sites.


class _Counting(TorchDispatchMode):
    calls = bytes = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # To skip it, torch would first spend seconds on importing it.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        tensors = [] if func.is_view else [t for t in (*args, result) if torch.is_tensor(t)]
        self.calls += 1
        self.bytes += sum(one.numel() * one.element_size() for one in tensors)
        return result


def step_cost_ms(
    problem: Problem, recipe: Recipe, plan: Plan, ranges: Ranges, site: Batch
) -> tuple[float, float]:
    """What a step costs for any batch, and for each of its sites."""

    def step(sites: int) -> None:
        batch = Examples(take(site, torch.arange(sites) % count(site)), {}, None)
        for loss in losses(policy, batch, 0.5, np.random.default_rng(0)):
            loss.scaled.backward(retain_graph=True)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        policy = Policy(problem, replace(recipe, loss="direct"), plan, ranges)
        step(_FEW)  # The first call also analyses the problem.
        with _Counting() as few:
            step(_FEW)
        with _Counting() as more:
            step(_MORE)
    each = max(1, more.bytes - few.bytes) / (_MORE - _FEW)
    return _STEP_MS + _CALL_MS * few.calls + _BYTE_MS * (few.bytes - _FEW * each), _BYTE_MS * each

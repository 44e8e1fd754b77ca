"""What several of the papers' own methods share."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import torch
from torch import Tensor

import calo

_PAIRS = 20


def parameters_like(sites: dict[str, np.ndarray]) -> list[calo.Parameter]:
    return [
        calo.Parameter(name, shape=values.shape[1:], complex=np.iscomplexobj(values))
        for name, values in sites.items()
    ]


def by_ipopt(x: Any, cost: Any, rows: Any, starts: list[np.ndarray], **bounds: Any) -> float:
    """The least cost over those starts from which IPOPT reports success."""
    options = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver, costs = casadi.nlpsol("paper", "ipopt", {"x": x, "f": cost, "g": rows}, options), []
    for start in starts:
        cost = float(solver(x0=start, **bounds)["f"])
        costs += [cost] * solver.stats()["success"]
    return min(costs)


def climbed(value: Callable[[Tensor], Tensor], points: Tensor, steps: int) -> Tensor:
    """Each row's value after so many trial steps of L-BFGS, with torch's gradients.

    All rows share each call of `value`. A row whose step gains nothing tries a shorter one next.
    """

    def with_gradient(points: Tensor) -> tuple[Tensor, Tensor]:
        values = value(points := points.detach().requires_grad_())
        return values.detach()[:, None], torch.autograd.grad(values.sum(), points)[0]

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(1, keepdim=True)

    values, gradient = with_gradient(points)
    length, scale, pairs = torch.ones_like(values), 1 / gradient.norm(dim=1, keepdim=True), []
    for _ in range(steps):
        direction, shares = gradient, []
        for step, fall, inverse in reversed(pairs):
            shares.append(inverse * dot(step, direction))
            direction = direction - shares[-1] * fall
        direction = scale * direction
        for (step, fall, inverse), share in zip(pairs, reversed(shares), strict=True):
            direction = direction + (share - inverse * dot(fall, direction)) * step
        new_values, new_gradient = with_gradient(points + (step := length * direction))
        gains, fall = new_values > values, (gradient - new_gradient).nan_to_num(0, 0, 0)
        learns = gains & (
            dot(step, fall) > 1e-10 * step.norm(dim=1)[:, None] * fall.norm(dim=1)[:, None]
        )
        pairs = [*pairs[1 - _PAIRS :], (step, fall, torch.where(learns, 1 / dot(step, fall), 0))]
        scale = torch.where(learns, dot(step, fall) / dot(fall, fall), scale)
        points, values = points + gains * step, torch.where(gains, new_values, values)
        gradient, length = torch.where(gains, new_gradient, gradient), (length / 3).where(~gains, 1)
    return values[:, 0]

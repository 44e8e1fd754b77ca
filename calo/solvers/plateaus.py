"""The way off a plateau. Where a clamp such as [x]⁺ holds a function flat, no gradient leads on."""

from dataclasses import replace

import torch
from torch import Tensor

from calo.core.gradients import row_gradients
from calo.core.loops import only_where, select
from calo.numerics.program import LocalMethod, Outcome
from calo.numerics.termination import Goal, Termination
from calo.solvers.coordinates import Coordinates

_ROUNDING = 1e-9  # Two ways to compute one value may differ by this share.


def off_plateaus(
    coordinates: Coordinates, method: LocalMethod, rule: Termination, goal: Goal, now: Outcome
) -> tuple[Outcome, Tensor]:
    """Solves the rows that lie on a plateau without the clamps, and keeps what that gains.

    It also gives a mask of the rows that are finished, since no clamp acts at their optimum.
    """

    def solved(given: tuple, state: tuple[Outcome, Tensor]) -> tuple[Outcome, Tensor]:
        (own, rule, goal, broken), now = given, state[0]
        rule = rule._replace(steps=now.steps, floor=torch.full_like(rule.floor, -torch.inf))
        found = method(replace(own, unclamped=True), now.point, rule, goal, ~now.hopeless)
        after, acts = _clamping(own, found.point)
        gains = broken | (after[:, 0] > own.evaluate(now.point).score)
        return select(gains, found, now), gains & ~acts.any(-1)

    flat = broken = never = now.steps < -torch.inf
    if 0 in coordinates.clamped:
        flat = _is_flat(coordinates, now.point)
    if any(coordinates.clamped):
        values, acts = _clamping(coordinates, now.point)
        broken = (acts & (values < 0))[:, 1:].any(-1)
    given = coordinates, rule, goal, broken
    return only_where((flat | broken) & ~now.hopeless, solved, given, (now, never))


def _clamping(coordinates: Coordinates, point: Tensor) -> tuple[Tensor, Tensor]:
    """The score and the margins side by side, and a mask of those that a clamp changes."""

    def values(unclamped: bool) -> Tensor:
        score, margin, _ = replace(coordinates, unclamped=unclamped).evaluate(point)
        score = score.double()[:, None]
        return score if margin is None else torch.cat([score, margin], 1)

    held = values(False)
    return held, ~((held - values(True)).abs() <= _ROUNDING * held.abs())


@torch.enable_grad()
def _is_flat(coordinates: Coordinates, point: Tensor) -> Tensor:
    point = point.detach().requires_grad_()
    return (row_gradients(coordinates.evaluate(point).score, point) == 0).all(-1)

"""From any finite logits to parts that meet a budget."""

import math

import torch
from torch import Tensor

from calo.core.budget import Budget, Limits

# No share falls below exp(-60), so that objectives may divide by a part, with finite gradients.
_LOGIT_SPAN = 60.0
_LEAST_SHARE = math.exp(-_LOGIT_SPAN)
_BISECTIONS = 20
_TINY = 2.0**-120
_GRID = 2.0**24


def decode(budget: Budget, limits: Limits, logits: Tensor, relaxed: bool = False) -> Tensor:
    """Parts of shape (..., sites, parts) from logits of shape (..., sites, budget.logits).

    Integers are rounded with a straight-through gradient, or left real if `relaxed`.
    """
    total, low, high = limits
    from_zero = isinstance(budget.minimum, int | float) and budget.minimum == 0
    if total is None:
        assert high is not None
        extra = (high - low) * _logistic(logits)
    else:
        free = total if from_zero else (total - low.sum(-1, keepdim=True)).clamp(min=0)
        if high is None:
            extra = _softmax(logits) * free
        else:
            room = torch.minimum(high - low, free)
            if budget.at_most:
                room = torch.cat([room, free.expand(room.shape[0], 1)], -1)
            extra = _capped_shares(logits, free, room)
        if budget.at_most:
            extra = extra[..., :-1]
    if budget.integer and not relaxed:
        if total is None:
            whole = extra.detach().round()
        elif low.shape[-1] == 2 and not budget.at_most:  # The paper's rule, which is quicker.
            first = extra.detach()[..., :1].round()
            whole = torch.cat([first, free - first], -1)
        else:
            whole = _round_running_sum(extra.detach())
        extra = whole + (extra - extra.detach()) if extra.requires_grad else whole
    parts = extra if from_zero else extra + low
    return parts if high is None else torch.minimum(parts, high)


def _softmax(logits: Tensor) -> Tensor:
    if torch.compiler.is_exporting():
        return logits.softmax(-1).clamp(min=_LEAST_SHARE)
    # Over the first axis torch vectorises across sites; over a short last axis it cannot.
    return logits.movedim(-1, 0).softmax(0).clamp(min=_LEAST_SHARE).movedim(0, -1)


def _logistic(logits: Tensor) -> Tensor:
    # Not torch.sigmoid: ONNX Runtime approximates that, and can return exactly 0.
    return 1 / (1 + (-logits.clamp(-_LOGIT_SPAN, _LOGIT_SPAN)).exp())


def _capped_shares(logits: Tensor, free: Tensor, room: Tensor) -> Tensor:
    """room * logistic(logits + shift), with the shift that spends `free` exactly."""
    logits = logits.clamp(-_LOGIT_SPAN / 2, _LOGIT_SPAN / 2)
    fixed = logits.detach()
    shift = torch.zeros_like(fixed[..., :1])
    for halving in range(1, _BISECTIONS + 1):
        missing = free - (room * (fixed + shift).sigmoid()).sum(-1, keepdim=True)
        shift = shift + missing.sign() * (64 / 2**halving)
    if logits.requires_grad:
        # The shift's gradient, by the implicit function theorem. Its value stays as it is.
        slope = room * (fixed + shift).sigmoid() * (-fixed - shift).sigmoid()
        weight = slope / (slope.sum(-1, keepdim=True) + _TINY)
        shift = shift - (weight * (logits - fixed)).sum(-1, keepdim=True)
    extra = room * _logistic(logits + shift)

    # Bisection leaves a small error: take it from what is spent, or add it where there is room.
    spent = extra.detach()
    missing = free - spent.sum(-1, keepdim=True)
    movable = torch.where(missing > 0, room - spent, spent)
    return extra + movable * (missing / (movable.sum(-1, keepdim=True) + _TINY)).clamp(-1, 1)


def _round_running_sum(extra: Tensor) -> Tensor:
    """Round so that the sum is kept and each part goes to its own floor or ceiling."""
    # On a binary grid the running sum is exact, so no float error can push a part past a bound.
    edges = ((extra * _GRID).round().cumsum(-1) / _GRID + 0.5).floor()
    return torch.cat([edges[..., :1], edges[..., 1:] - edges[..., :-1]], -1)

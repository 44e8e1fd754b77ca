"""A soft min or max, in the place of a kink at which gradient methods would crawl."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from calo.core.loops import surely

_LEAST_EXPONENT = -60  # It spares the CPU denormal numbers.


class Smoothing(NamedTuple):
    """How soft the kinks are. Each is named by the number of its function and of its node.

    Args:
        width: about the relative error that this makes; one number, or one for each site.
        log_weights: for the pieces of each kink. With the right weights, no optimum moves.
        exponents: a run fills them in. Their softmax is the share of the gradient of each piece.
    """

    width: Any
    log_weights: dict[Any, Tensor]
    exponents: dict[Any, Tensor]


def soft_extreme(pieces: Tensor, way: int, smoothing: Smoothing, name: Any) -> Tensor:
    """The soft max along the last axis, or with a `way` of -1 the soft min.

    It is a p-norm of positive values, and a log-sum-exp of others. Neither depends on the unit.
    """
    width = torch.as_tensor(smoothing.width, dtype=torch.float64)
    width = way * width.reshape(-1, *[1] * (pieces.ndim - 1))

    def log_sum_exp(values: Tensor) -> Tensor:
        exponents = values * (1 / width)
        if (weights := smoothing.log_weights.get(name)) is not None:
            exponents = exponents + weights
        smoothing.exponents[name] = exponents.detach()
        top = exponents.detach().amax(-1, keepdim=True)
        shares = (exponents - top).clamp(min=_LEAST_EXPONENT).exp()
        return width * (top + shares.sum(-1, keepdim=True).log())

    if surely(positive := (pieces > 0) & (pieces < torch.inf)):
        soft = log_sum_exp(pieces.log()).exp()
    else:
        positive = positive.all(-1, keepdim=True)
        size = pieces.nan_to_num(0, 0, 0).abs().mean(-1, keepdim=True) + 1e-100
        logs = torch.where(positive, pieces, 1).log()
        soft = log_sum_exp(torch.where(positive, logs, pieces.clamp(-1e100, 1e100) / size))
        soft = torch.where(positive, torch.where(positive, soft, 0).exp(), soft * size)
    return soft

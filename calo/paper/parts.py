"""The three parts that make the paper's network feasible and trainable.

`calo.Budget` and the general trainer use these same functions.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# At some sites the best middle hop tends to 0, and so does its power. This floor keeps their
# quotient and its gradient finite.
LEAST_SHARE = math.exp(-60)


def grouped_softmax(logits: Tensor, groups: Sequence[int] | None = None) -> Tensor:
    """Shares that are positive, and add up to 1 within each group: equation (24).

        share_i = exp(z_i) / Σ_k exp(z_k),    where k runs over the group of i

    Times a budget, each group therefore spends that budget exactly, whatever the logits are.

    Args:
        logits: of the shape (..., entries).
        groups: how many entries each group has, in their order. By default they are one group.

    Returns:
        The shares, in the shape of the logits.

    Examples:
        >>> calo.paper.grouped_softmax(torch.zeros(6), [4, 2])
        tensor([0.2500, 0.2500, 0.2500, 0.2500, 0.5000, 0.5000])
    """
    if groups is not None:
        return torch.cat([grouped_softmax(group) for group in logits.split([*groups], -1)], -1)
    # Over the first axis torch vectorises across sites; over a short last axis it cannot.
    return logits.movedim(-1, 0).softmax(0).clamp(min=LEAST_SHARE).movedim(0, -1)


def round_ste(value: Tensor, rounding: Callable[[Tensor], Tensor] = torch.round) -> Tensor:
    """The nearest whole number, with the straight-through estimator (STE): section IV-D.

        forward:   N = round(Ñ)
        backward:  ∂L/∂Ñ = ∂L/∂N

    Rounding has a gradient of 0 almost everywhere, so the estimator takes it for the identity
    (Bengio, Léonard and Courville, 2013).

    Args:
        rounding: another way to whole numbers, such as one that keeps their sum.

    Returns:
        The whole numbers, as floats.

    Examples:
        >>> count = torch.tensor(2.7, requires_grad=True)
        >>> (10 * calo.paper.round_ste(count)).backward()
        >>> calo.paper.round_ste(count).item(), count.grad.item()
        (3.0, 10.0)
    """
    return straight_through(rounding(value.detach()), value)


def straight_through(exact: Tensor, smooth: Tensor) -> Tensor:
    """The first one's value with the second one's gradient."""
    return exact + (smooth - smooth.detach()) if smooth.requires_grad else exact


def hinge_regret(reference: Tensor, predicted: Tensor) -> Tensor:
    """How far the predicted rate falls short of the reference's: equations (25) and (26).

        L = max(0, R_ref − R_pred)

    Its gradient is −∇R_pred where the network is behind, and 0 elsewhere. So the network learns to
    match or beat the reference, and not to copy its allocation.

    Returns:
        The regret at each site, in the unit of the rates.

    Examples:
        >>> calo.paper.hinge_regret(torch.tensor([25.0, 25.0]), torch.tensor([24.5, 26.0]))
        tensor([0.5000, 0.0000])
    """
    return (reference - predicted).relu()


def squared_share_error(parts: Tensor, reference: Tensor) -> Tensor:
    """Each part's squared error as a share of its budget, so that all units weigh alike.

    This is the loss of imitation, the supervised learning that the paper argues against.
    """
    budget = reference.abs().sum(-1, keepdim=True)
    return ((parts - reference) / torch.where(budget > 0, budget, 1)).square()

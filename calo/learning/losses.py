"""The three losses. Each gives one value for every candidate and site."""

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.learning.data import Examples
from calo.solvers.policy import Policy, score_each


def loss_and_score(
    policy: Policy, batch: Examples, spread: float = 0.0, rng: np.random.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """The mean loss, and each site's best score.

    The best candidate takes the loss, but for the share `spread` that all bear alike, which
    keeps those that are behind from never learning.
    """
    problem, recipe, site = policy.problem, policy.recipe, batch.site
    candidates = problem.decode(site, policy.logits(site), relaxed=not recipe.straight_through)
    scores = score_each(problem, site, candidates, rng)
    if recipe.loss == "direct":
        losses = -scores
    elif recipe.loss == "hinge":
        assert batch.reference_score is not None
        losses = (batch.reference_score - scores).relu()
    else:
        losses = _squared_share_error(candidates, batch.reference)
    loss = losses.mean()
    if recipe.candidates > 1:
        loss = spread * loss + (1 - spread) * losses.amin(0).mean()
    return loss, scores.detach().amax(0)


def _squared_share_error(candidates: Batch, reference: Batch) -> Tensor:
    """Errors as shares of each budget, so that metres, watts and counts weigh alike."""
    errors = []
    for name, parts in reference.items():
        size = parts.abs().sum(-1, keepdim=True)
        errors.append((candidates[name] - parts) / torch.where(size > 0, size, 1))
    return torch.cat(errors, -1).square().mean(-1)

"""A policy's figures on the validation sites, and how epochs rank by them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from calo.core.batch import count
from calo.core.loops import where_defined
from calo.core.ranking import sign
from calo.learning.losses import Examples, losses
from calo.networks.policy import Policy

Record = dict[str, float]
_NOISE = 0.3  # A lesser fall, as a share of the best figure, is no divergence.


@torch.no_grad()
def validated(policy: Policy, batches: Sequence[Examples]) -> tuple[Record, Tensor] | None:
    """The figures, and each gain over the reference. None if no site has a finite answer.

    A site without one counts as not feasible.
    """
    parts = [part for batch in batches for part in _by_site(policy, batch)]
    if not parts:
        return None
    loss, scores, solved, gains = map(torch.cat, zip(*parts, strict=True))
    if not (finite := scores.isfinite()).any():
        return None
    solved, sites = solved & finite, sum(count(batch.site) for batch in batches)
    gains, counted = gains[solved & gains.isfinite()], solved if solved.any() else finite
    record = {
        "val_loss": loss[finite].nan_to_num(0, 0, 0).mean().item(),
        "val_objective": sign(policy.problem) * scores[counted].mean().item(),
    }
    if policy.problem.constraints or solved.sum() < sites:
        record["val_feasible"] = solved.sum().item() / sites
    if len(gains):
        record["val_gain"] = gains.mean().item()
    return record, gains


def _by_site(policy: Policy, whole: Examples) -> list[tuple[Tensor, ...]]:
    problem = policy.problem

    def figures(rows: slice) -> tuple[Tensor, ...]:
        batch = whole.take(rows)
        *_, loss = losses(policy, batch)
        scores, solved = loss.scores, torch.ones_like(loss.sound)
        if problem.estimate or problem.constraints or not policy.recipe.straight_through:
            allocation = policy(batch.site)
            scores = sign(problem) * problem.evaluate(batch.site, allocation)
            solved = problem.feasible(batch.site, allocation) if problem.constraints else solved
        gains = torch.full_like(scores, torch.nan)
        if batch.reference_score is not None:
            gains = scores - batch.reference_score
            if problem.constraints:
                gains = gains.where(problem.feasible(batch.site, batch.reference), torch.nan)
        return loss.value.expand(len(scores)), scores, solved, gains

    return [part for _, part in where_defined(figures, count(whole.site), halvings=3)]


def rank(policy: Policy, record: Record) -> tuple[float, float]:
    """More feasible sites are better, and then the better objective."""
    return record.get("val_feasible", 1), sign(policy.problem) * record["val_objective"]


def has_diverged(policy: Policy, first: Record, best: Record, now: Record) -> bool:
    """Whether `now` has clearly lost over half of what the `best` gained over the `first`."""
    ranks = [rank(policy, record) for record in (first, best, now)]
    feasible, objective = (
        top >= start and top - ours > max((top - start) / 2, _NOISE * abs(top))
        for start, top, ours in zip(*ranks, strict=True)
    )
    return feasible or (objective and ranks[2][0] <= ranks[1][0])

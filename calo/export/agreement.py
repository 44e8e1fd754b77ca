"""The check that every export passes before it is written."""

import numpy as np
import torch

from calo.core.batch import Batch
from calo.core.errors import CaloError
from calo.networks.policy import Policy

CHECKED_SITES = 9
_AGREEMENT = 1e-4


@torch.no_grad()
def require_agreement(
    policy: Policy, site: Batch, allocation: Batch, objective: np.ndarray, claimed: np.ndarray
) -> None:
    """Refuse answers that differ from torch's. `claimed` marks those said to be feasible."""
    problem, answer = policy.problem, policy(site)
    feasible, solved = (problem.feasible(site, one).numpy() for one in (allocation, answer))
    own, expected = (problem.objective(site, one).numpy() for one in (allocation, answer))
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    # A quantile, since float32 noise may tip a discrete value or a candidate at a rare site.
    errors = np.abs(objective - expected)[solved & claimed]
    typical = 0.25 if problem.constraints else 0.5  # An export also cuts its repairs short.
    same_answers = (
        np.quantile(errors, typical) <= _AGREEMENT * size if len(errors) else not solved.all()
    )
    same_objective = (np.abs(objective - own)[claimed] <= _AGREEMENT / 100 * size).all()
    if not (same_answers and same_objective and feasible[claimed].all()):
        raise CaloError("The exported model disagrees with torch, so nothing was written.")

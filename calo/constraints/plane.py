"""Equalities that are linear in the logits, with one matrix for all sites."""

from dataclasses import dataclass

import torch
from torch import Tensor

from calo.constraints.newton import AIM
from calo.constraints.rows import Rows
from calo.core.amounts import evaluate
from calo.core.batch import Batch, count, take
from calo.core.constraint import Margins, probe_logits
from calo.core.problem import Problem, space_at
from calo.core.space import Space


@dataclass(frozen=True)
class Plane:
    """It is found by probing, so whoever relies on it asks where it `holds`."""

    inverse: Tensor  # (equalities, logits)
    scale: Tensor  # (equalities,)

    @classmethod
    def of(cls, problem: Problem, site: Batch) -> "Plane | None":
        equalities = [one for one in problem.constraints if one.equals is not None]
        if not equalities:
            return None
        space, sites = space_at(problem, site), count(site)
        margins = Margins.of(equalities, space, site)
        logits = probe_logits(sites, space.width)[:, 0]
        logits = logits * torch.logspace(0, 2, sites, dtype=torch.float64)[:, None]
        slopes = Rows(problem, margins, {}).jacobian(logits) / margins.weight[..., None]
        unit = slopes[0].norm(dim=-1, keepdim=True)
        if not ((unit > 0) & ((slopes - slopes[0]).abs() <= 1e-13 * unit)).all():
            return None
        inverse = torch.linalg.pinv(slopes[0] / unit, rtol=1e-11).T / unit
        return cls(inverse, 1 / margins.weight.amax(0))

    def project(self, problem: Problem, site: Batch, space: Space, logits: Tensor) -> Tensor:
        """Logits of shape (candidates, sites, logits)."""
        return logits - _residuals(problem, site, space.decode(logits)) @ self.inverse

    def holds(self, problem: Problem, site: Batch, candidates: Batch) -> Tensor:
        """For each site, whether all its candidates meet the equalities."""
        errors = _residuals(problem, site, candidates).div_(self.scale).abs_()
        return errors.amax(-1).amax(0) <= AIM


def _residuals(problem: Problem, site: Batch, candidates: Batch) -> Tensor:
    parts = []
    for one in (one for one in problem.constraints if one.equals is not None):
        values = torch.stack(
            [one.function(site, take(candidates, n)) for n in range(count(candidates))]
        )
        assert one.equals is not None
        residual = values - evaluate(f"equals of {one.name!r}", one.equals, site, values.shape[2:])
        parts.append(residual.flatten(2) if residual.ndim > 2 else residual[..., None])
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

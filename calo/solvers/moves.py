"""Which discrete moves are worth solving the real variables again for."""

import torch
from torch import Tensor

from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch, concat, count, repeat, take
from calo.core.space import Space

# After a discrete move, the share by which real variables leave their bounds, so that a newly
# chosen option has something to grow from.
AFTER_A_MOVE = 0.05
_MOST_RESOLVED = 32


def promising_moves(
    subproblem: Subproblem, names: list[str], logits: Batch
) -> tuple[Tensor, Batch]:
    """The neighbours that score best as they are: each one's row, and its fixed values."""
    problem, site, sizes = subproblem.problem, subproblem.site, subproblem.space.sizes
    sites, most = count(site), _MOST_RESOLVED if logits else 1
    current = (
        subproblem.values(subproblem.logits(subproblem.point(logits, AFTER_A_MOVE)))
        if logits
        else subproblem.fixed
    )
    scores, kept = torch.empty(0, sites, dtype=torch.float64), None
    for variable in (v for v in problem.variables if v.name in names):
        name = variable.name
        for block in variable.neighbours(variable.limits(site, sizes), current[name]):
            times, flat = len(block), block.flatten(0, 1)
            if times == 0:
                continue
            copies = repeat(site, times)
            new = (block != current[name]).reshape(times * sites, -1).any(-1)
            rows = (new & Space([variable], sizes, copies).feasible({name: flat})).nonzero()[:, 0]
            if len(rows) == 0:
                continue
            values = take(current, rows % sites) | {name: flat[rows]}
            found = torch.full((times * sites,), -torch.inf, dtype=torch.float64)
            found[rows] = (
                subproblem.take(rows % sites).score(values).clamp(min=torch.finfo(found.dtype).min)
            )
            more = {
                k: block if k == name else v.expand(times, *v.shape)
                for k, v in subproblem.fixed.items()
            }
            kept = more if kept is None else concat([kept, more])
            scores, top = torch.cat([scores, found.view(times, sites)]).sort(
                dim=0, descending=True, stable=True
            )
            scores, kept = (
                scores[:most],
                {k: v[top[:most], torch.arange(sites)] for k, v in kept.items()},
            )
    rank, rows = (scores > -torch.inf).nonzero().unbind(1)
    return rows, {name: values[rank, rows] for name, values in (kept or {}).items()}

"""The generic solver: local optima from more and more starts, until the best keeps recurring."""

import torch
from torch import Tensor

from calo.constraints.anchor import anchored
from calo.constraints.proof import declared_impossible
from calo.core.batch import Batch, chunks, concat, stack, take
from calo.core.problem import Problem, space_at, start_logits
from calo.core.ranking import best_of
from calo.core.state import seeded_logits
from calo.numerics.quasi_newton import Effort
from calo.solvers.local import Local, Optima

ROUNDS = (3, 5, 8, 16)  # Further starts for the sites that are still in doubt.
_RECURRENCES = 3
_SPREAD = 3.0  # Of random logits. Starts near the middle tend to share one basin.
_SAME, _SAME_BLURRED = 30, 0.1  # Optima are one if they are so many tolerances, or blurs, apart.
# Starts are compared before they have converged. Only the best goes all the way.
ROUGH = Effort(steps=300, tolerance=1e-5, blurs=(0.2, 0.2))
FINE = Effort()
_AFTER_BLUR = 0.02  # Under much blur, other bounds may be active than under little.


@torch.no_grad()
def search(
    problem: Problem,
    site: Batch,
    keep: Batch | None = None,
    steps: int | None = None,
    start: Batch | None = None,
    rounds: tuple[int, ...] = ROUNDS,
) -> Batch:
    """The best of several local optima. It proves nothing.

    With `start`, it only goes on from there.
    """
    rough, fine = ROUGH.limited(steps), FINE.limited(steps)
    space = space_at(problem, take(site, slice(1)))
    known = [*start_logits(problem, space.sizes), torch.zeros(space.width)]
    others = _SPREAD * seeded_logits(sum(rounds), space.width)
    starts = torch.cat([torch.stack(known).double(), others])
    # The first round has all the known regimes.
    groups = starts[: sum(rounds)].tensor_split(
        [max(len(known), sum(rounds[:n])) for n in range(1, len(rounds))]
    )
    found = []
    for rows in chunks(site):
        local = Local.at(problem, take(site, rows), take(keep or {}, rows))
        if start:
            earlier = take(start, rows) | local.subproblem.fixed
            found.append(
                best_of(
                    problem,
                    local.subproblem.site,
                    stack([local.go_on(earlier, fine).values, earlier]),
                )
            )
        else:
            loosen = _AFTER_BLUR * local.subproblem.kinked
            found.append(local.refine(_best_start(local, groups, rough), fine, loosen).values)
        if margins := local.subproblem.margins:
            checked = margins.check(found[-1])
            found[-1] = anchored(problem, margins, checked, local.subproblem.fixed).values
    return concat(found)


def _best_start(local: Local, groups: tuple[Tensor, ...], effort: Effort) -> Optima:
    active = torch.arange(len(local.scale))
    best, seen = None, torch.empty(0, len(active), dtype=torch.float64)
    for starts in filter(len, groups):
        some = local.take(active)
        found = some.explore(starts[:, None].expand(-1, len(active), -1), effort)
        seen = torch.cat([seen, found.scores.view(len(starts), -1)])
        if best is None:
            best = found.best(len(active))
        else:
            best = best.put(active, Optima.joined([best.take(active), found]).best(len(active)))
        same = (
            _SAME * effort.tolerance * some.scale_near(seen.amax(0))
            + _SAME_BLURRED * effort.blurs[1] * local.subproblem.kinked * seen.amax(0).abs()
        )
        doubt = (seen >= seen.amax(0) - same).sum(0) < _RECURRENCES
        doubt &= ~declared_impossible(some.subproblem.problem, some.subproblem.site)
        active, seen = active[doubt], seen[:, doubt]
        if len(active) == 0:
            break
    assert best is not None
    return best

"""The generic solver: local optima from more and more starts, until a better one is unlikely."""

from typing import Any

import torch
from torch import Tensor

from calo.analysis.key import refresh
from calo.constraints.proof import declared_impossible
from calo.core.batch import Batch, count, stack
from calo.core.problem import Problem, space_at, start_logits
from calo.core.ranking import best_of
from calo.core.space import Space
from calo.hidden.reduction import with_more_calls
from calo.solvers.engine import Engine
from calo.solvers.options import (
    ALL_MOVES,
    LATE_ON_PATH,
    PROMISING_MOVES,
    WHOLE_PATH,
    Options,
    most_starts,
    usual_steps,
)
from calo.solvers.starts import near_the_middle
from calo.solvers.steered import steered_layouts

_LEAST_STARTS = 2  # Fewer cannot show that there are several optima.
_TOLERANCE = 1e-8  # Gaps are measured against this solver, so it is the tightest.


@torch.no_grad()
def search(
    problem: Problem,
    engine: Engine,
    site: Batch,
    keep: Batch | None = None,
    steps: int | None = None,
    start: Batch | None = None,
    restarts: int | None = None,
) -> Batch:
    """The best of several local optima. It proves nothing.

    With `start`, it only goes on from there, unless `restarts` asks for more.
    """
    keep, space = keep or {}, space_at(problem, site)
    options = search_options(problem, site, space, steps, restarts).with_all(moves=ALL_MOVES)
    if not start:
        found = engine(problem, site, keep, options)
        return found if steps is not None else on_more_calls(problem, engine, site, found, 1, keep)
    found = engine(problem, site, keep, going_on(options, space, start | keep, restarts or 1))
    return best_of(problem, site, stack([found, start | keep]))


@torch.no_grad()
def long_search(problem: Problem, engine: Engine, site: Batch, starts: Tensor) -> Batch:
    """The search with so many starts at each site; but the usual while none finds an answer."""
    options = search_options(problem, site, space_at(problem, site), None, None)
    options = options.with_all(moves=ALL_MOVES)
    unsolved = options.most_unsolved.minimum(starts)
    return engine(
        problem, site, {}, options._replace(least=starts, most=starts, most_unsolved=unsolved)
    )


def on_more_calls(
    problem: Problem,
    engine: Engine,
    site: Batch,
    found: Batch,
    level: int,
    keep: Batch | None = None,
) -> Batch:
    """An answer to a problem's `estimate`, after a local solve on more of its draws."""
    if problem.estimate is None:
        return found
    finer, space = with_more_calls(problem, level), space_at(problem, site)
    refresh(finer, site)
    options = going_on(search_options(finer, site, space, None, None), space, found, 1)
    again, _ = engine.quietly()(finer, site, keep or {}, options)
    return best_of(finer, site, stack([again, found]))


def search_options(
    problem: Problem, site: Batch, space: Space, steps: int | None, restarts: int | None
) -> Options:
    """Options that start from the problem's known regimes, and from near the middle."""
    known = torch.stack([*start_logits(problem, space.sizes), _middle(problem, space)]).double()
    logits, one = known[:, None].expand(-1, count(site), -1), known.new_ones(count(site))
    most = torch.where(
        declared_impossible(problem, site), 1, (restarts or most_starts(steps)) * one
    )
    yes = one > 0
    return Options(
        **_given(space, logits, space.decode(logits)),
        relax=yes,
        least=(restarts or max(len(known), _LEAST_STARTS)) * one,
        most=most,
        most_unsolved=most,
        steps=(usual_steps(problem, site) if steps is None else steps) * one,
        tolerance=_TOLERANCE * one,
        steers=yes,
        path=WHOLE_PATH * one,
        moves=PROMISING_MOVES * one,
        monotone=yes & (steps is not None),
    )


def _middle(problem: Problem, space: Space) -> Tensor:
    """Steered beams start at 0, which stands for regularised zero-forcing with equal powers."""
    logits = space.split(near_the_middle(space).float())
    steered = {one.name: 0 * logits[one.name] for one in steered_layouts(problem, space.sizes)}
    return space.join(logits | steered)[0]


def _given(space: Space, logits: Tensor, candidates: Batch) -> dict[str, Any]:
    discrete = (v.name for v in space.variables if v.discrete)
    return {
        "logits": logits.transpose(0, 1),
        "values": {name: candidates[name].transpose(0, 1) for name in discrete},
        "given": torch.full_like(logits[0, :, 0], len(logits), dtype=torch.float64),
    }


def starting_from(options: Options, space: Space, logits: Tensor, candidates: Batch) -> Options:
    """The options with these first starts, which have the shape (candidates, sites, ...)."""
    return options._replace(**_given(space, logits, candidates))


def going_on(options: Options, space: Space, start: Batch, starts: int) -> Options:
    """The options with an earlier answer first, and without the last known start."""

    def first(ours: Tensor, theirs: Tensor) -> Tensor:
        return torch.cat([ours[:, None], theirs[:, :-1]], 1)

    return options._replace(
        logits=first(space.join(space.encode(start)), options.logits),
        values={name: first(start[name], values) for name, values in options.values.items()},
    ).with_all(relax=False, steers=False, path=LATE_ON_PATH, least=starts, most=starts)

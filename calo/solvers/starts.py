"""Where local solves start: at random, near the best answer, or at a good corner."""

import torch
from torch import Tensor

from calo.core.loops import iterate, only_where
from calo.core.margins import probe_logits
from calo.core.problem import space_at
from calo.core.ranking import score
from calo.core.space import Space
from calo.core.state import uniform_rows
from calo.core.variable import Hull
from calo.solvers.local import Local, Optimum

_SPREADS = 1, 4, 16  # Of random logits, in turn: from even within bounds to close beside them.
_OPEN_SPREAD = 2  # The widest where there is no bound to come close to.
_GREATEST_SHARE = 0.5  # Of the logits, that are drawn again.
_OFF_THE_MIDDLE = 0.3  # About the size of the first start's logits.
_DISCRETE_LOGIT = 3.0  # Of a value that stays while others are drawn again.
_ON_A_BOUND, _CORNER = (
    12.0,
    30.0,
)  # A logit beyond the first is on a bound. Corners take the second.
_PLAIN_EVERY = 8  # Among corners, one start in so many stays a plain draw.
_MOST_SWITCHES = 128  # That are tried from one corner. They cost a few local solves.


def near_the_middle(space: Space) -> Tensor:
    """One row of logits near 0. At 0 itself, a symmetric problem has a saddle."""
    return _OFF_THE_MIDDLE * probe_logits(1, space.width)[0]


def drawn_start(local: Local, best: Optimum, number: Tensor, near: Tensor) -> Tensor:
    """The logits of this start. One that is `near` the best answer draws only a part of it again.

    If most entries of that answer are on their bounds, most other starts are corners.
    """
    rows = local.subproblem
    space = space_at(rows.problem, rows.site)
    held = space.encode(best.values) | best.logits
    discrete = (v.name for v in space.variables if v.discrete)
    held |= {name: held[name].clamp(-_DISCRETE_LOGIT, _DISCRETE_LOGIT) for name in discrete}
    kept, new = space.join(held), to_redraw(number, space.width) | ~near[:, None]
    logits = torch.where(new, random_logits(number, space), kept)
    if rows.margins or not (boxed := _boxed(space, rows.fixed)).any():
        return logits
    cornered = 2 * ((kept.abs() > _ON_A_BOUND) & boxed).sum(-1) > boxed.sum()
    wanted = cornered & ~near & (number % _PLAIN_EVERY != 2)
    return only_where(wanted, _corner, (local, number, kept), logits)


def _boxed(space: Space, fixed: dict) -> Tensor:
    """A mask of the logits of continuous entries that have two bounds and nothing else."""
    hulls = ((v, v.hull(space.limits[v.name])) for v in space.variables)
    own = [
        _bounded(hull) and hull is not None and hull.total is None and not v.discrete
        for v, hull in hulls
    ]
    return torch.tensor(
        [one and v.name not in fixed for one, v in zip(own, space.variables, strict=True)]
    ).repeat_interleave(torch.tensor(space.widths))


def _corner(given: tuple[Local, Tensor, Tensor], logits: Tensor) -> Tensor:
    """A random corner with about as many entries up as the best, after switches that improve it.

    Gradients cannot see what an entry does at its other bound, so corners are often local optima.
    """
    local, number, best = given
    space = space_at(local.subproblem.problem, local.subproblem.site)
    boxed = _boxed(space, local.subproblem.fixed)
    entries, place = boxed.sum().item(), (boxed.cumsum(0) - 1).double()
    share = ((best > 0) & boxed).sum(-1, keepdim=True) / entries
    up = uniform_rows(number, space.width, 2) < share.double().clamp(1 / entries, 1 - 1 / entries)
    corner = torch.where(boxed, _CORNER * (2 * up.double() - 1), logits)

    def switch(local: Local, state: tuple[Tensor, ...]) -> tuple[tuple, Tensor]:
        (logits, held, turn, failures), rows = state, local.subproblem
        own = boxed & (place == (turn % entries)[:, None]) & (held > -torch.inf)[:, None]
        # Once no single switch helps, each entry that is up in turn goes down with the other.
        up, rounds = (boxed & (logits > 0)).double(), (failures // entries)[:, None]
        tried = torch.where(own | ((up.cumsum(-1) == rounds) & (up > 0)), -logits, logits)
        values = space_at(rows.problem, rows.site).decode(tried) | rows.fixed
        found = score(rows.problem, rows.site, values).double()
        better = found > held
        failures = torch.where(better, 0, failures + 1)
        state = torch.where(better[:, None], tried, logits), torch.where(better, found, held)
        return (*state, turn + 1, failures), failures < entries * (1 + up.sum(-1))

    first = corner, torch.full_like(number, -torch.inf), 7 * number, 0 * number
    return iterate(switch, local, first, number >= 0, _MOST_SWITCHES)[0]


def random_logits(number: Tensor, space: Space) -> Tensor:
    shares = uniform_rows(number, space.width, 0)
    turn = (number // 2 % len(_SPREADS)).long()  # In pairs, as every second start may be a redraw.
    spread = torch.tensor(_SPREADS, dtype=torch.float64)[turn, None]
    widest = [
        torch.full(
            (width,), _SPREADS[-1] if _bounded(v.hull(space.limits[v.name])) else _OPEN_SPREAD
        )
        for v, width in zip(space.variables, space.widths, strict=True)
    ]
    return (shares / (1 - shares)).log() * spread.minimum(torch.cat(widest).double())


def _bounded(hull: Hull | None) -> bool:
    return (
        hull is not None
        and hull.low is not None
        and (hull.high is not None or hull.total is not None)
    )


def to_redraw(number: Tensor, width: int) -> Tensor:
    """A mask of at least one logit. Its share of them is even in the logarithm."""
    draws = uniform_rows(number, width + 1, 1)
    share = _GREATEST_SHARE * (_GREATEST_SHARE * width) ** -draws[:, :1]
    return draws[:, 1:] <= torch.maximum(share, draws[:, 1:].amin(-1, keepdim=True))

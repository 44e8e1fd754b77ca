"""Where local solves start, and when there have been enough of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.ranking import is_solved
from calo.core.space import Space
from calo.core.variable import Hull

_PRIME = 2.0**26 - 5  # Below it, a square is exact as a double.
_SPREADS = 1, 4, 16  # Of random logits, in turn: from even within bounds to close beside them.
_OPEN_SPREAD = 2  # The widest where there is no bound to come close to.
_GREATEST_SHARE = 0.5  # Of the logits, that are drawn again.
_TOP = 4  # Of the optima. Those below them say nothing of a better one.
_SAME_VIOLATION = 0.1  # Misses end roughly, so two within this share are one.


def _uniform(number: Tensor, width: int, stream: int) -> Tensor:
    """A row for each number, between 0 and 1. It is a formula, so torch and C draw the same."""
    draws = number[:, None] * 40503 + torch.arange(width, dtype=torch.float64) * 2_654_435
    draws = draws + (stream + 1) * 12_345_677
    for _ in range(3):
        draws = draws - _PRIME * (draws * (1 / _PRIME)).floor()
        last, draws = draws, draws * draws + number[:, None]
    return (last.abs() + 1) / (_PRIME + 2)


def random_logits(number: Tensor, space: Space) -> Tensor:
    shares = _uniform(number, space.width, 0)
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
    draws = _uniform(number, width + 1, 1)
    share = _GREATEST_SHARE * (_GREATEST_SHARE * width) ** -draws[:, :1]
    return draws[:, 1:] <= torch.maximum(share, draws[:, 1:].amin(-1, keepdim=True))


class Tally(NamedTuple):
    """The merits of each site's best distinct optima, and how many starts ended at each."""

    merits: Tensor
    hits: Tensor

    @classmethod
    def empty(cls, sites: int) -> "Tally":
        hits = torch.zeros(sites, _TOP, dtype=torch.float64)
        return cls(hits - torch.inf, hits)

    def after(self, merits: Tensor, hits: Tensor, same: Tensor) -> "Tally":
        """The tally with these merits (sites, lanes). Two within `same` of each other are one.

        Only random starts are a sample, and have a hit. Any other counts only if it is the best.
        """
        merits, hits = torch.cat([self.merits, merits], 1), torch.cat([self.hits, hits], 1)
        columns = []
        for _ in range(_TOP):
            top = merits.amax(-1, keepdim=True)
            width = torch.where(is_solved(top), same[:, None], -_SAME_VIOLATION * top)
            near = (merits >= top - width) & (merits > -torch.inf)
            columns.append((top, torch.where(near, hits, 0).sum(-1, keepdim=True)))
            merits = torch.where(near | (hits == 0), -torch.inf, merits)
        return Tally(*(torch.cat(parts, 1) for parts in zip(*columns, strict=True)))

    @property
    def several(self) -> Tensor:
        return self.merits[:, 1] > -torch.inf

    def chance(self, starts: Tensor, prior: Tensor) -> Tensor:
        """The chance that the next start finds a better optimum.

        Of n starts, k have ended at the w best optima. By Boender and Rinnooy Kan (1987), one more
        like those k ends at a new optimum with a chance of about w (w + 1) / k², and that is the
        best of the w + 1 with a chance of one in w + 1. A start is like them with a chance of
        k / n. While all have ended at one, the `prior` chance that there are several counts too.
        """
        optima = (self.merits > -torch.inf).double().sum(-1)
        weight = torch.where(self.several, optima, prior)
        return weight / (starts * self.hits.sum(-1).maximum(optima).clamp(min=1))

"""The optima that a site's starts have ended at, and the rule for when there have been enough."""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.ranking import is_solved

_TOP = 4  # Of the optima. Those below them say nothing of a better one.
_SAME_VIOLATION = 0.1  # Misses end roughly, so two within this share are one.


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

"""Margins as a function of the logits of those variables that are free to move."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from calo.core.batch import Batch, repeat, take
from calo.core.constraint import Margins
from calo.core.problem import Problem, space_at
from calo.core.space import Space

_NUDGE = 2.0**-24


@torch.enable_grad()
def jacobian(on_copies: Callable[[Tensor], Tensor], points: Tensor, entries: int) -> Tensor:
    """Of shape (rows, entries, inputs), from one pass over a copy of the rows for each entry."""
    copies = points.detach().repeat(entries, 1).requires_grad_()
    own = on_copies(copies).view(entries, -1, entries).diagonal(0, 0, 2)
    slopes = torch.autograd.grad(own.sum(), copies)[0] if own.requires_grad else 0 * copies
    return slopes.detach().nan_to_num(0, 0, 0).unflatten(0, (entries, -1)).transpose(0, 1)


@dataclass(frozen=True)
class Rows:
    """Each row has a site, and values for the `fixed` variables, which hold all discrete ones."""

    problem: Problem
    margins: Margins
    fixed: Batch

    @cached_property
    def space(self) -> Space:
        return space_at(self.problem, self.margins.site, self.fixed)

    def take(self, rows: Tensor) -> "Rows":
        return Rows(self.problem, self.margins.take(rows), take(self.fixed, rows))

    def repeat(self, times: int) -> "Rows":
        return Rows(self.problem, self.margins.repeat(times), repeat(self.fixed, times))

    def values(self, logits: Tensor) -> Batch:
        return self.fixed | self.space.decode(logits)

    def __call__(self, logits: Tensor) -> Tensor:
        return self.margins(self.values(logits))

    def jacobian(self, logits: Tensor) -> Tensor:
        if torch.compiler.is_exporting():
            return self._differences(logits)
        entries = len(self.margins.equal)
        return jacobian(self.repeat(entries), logits, entries)

    def _differences(self, logits: Tensor) -> Tensor:
        """An exported graph has no gradients."""
        rows, width = logits.shape
        index = torch.arange(width)
        nudged = logits + _NUDGE * (index[:, None, None] == index).double()
        copies = self.take(torch.arange(rows).expand(width, rows).flatten())
        moved = copies(nudged.flatten(0, 1)).unflatten(0, (width, rows))
        return ((moved - self(logits)) / _NUDGE).permute(1, 2, 0)

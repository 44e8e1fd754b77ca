"""A group of decision variables and the limits that they share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.batch import Batch, as_tensor, count
from calo.core.errors import CaloError, require_choice, require_count, require_flag

Amount = float | Sequence[float] | str | Callable[[Batch], Tensor]

# Relative slack for real values: enough for a spreadsheet's 15 digits.
TOLERANCE = 1e-9


class Limits(NamedTuple):
    """A budget at given sites. The first axis of each tensor has length 1 or runs over sites."""

    total: Tensor | None  # (sites, 1)
    low: Tensor  # (sites, parts)
    high: Tensor | None  # (sites, parts)


@dataclass(frozen=True, eq=False)
class Budget:
    """Parts z with minimum <= z <= maximum, and sum(z) = total (or <= total).

    The total and the bounds may each be a number, a parameter's name, or a function of the
    sites that returns shape (sites,). The bounds may also be a list with one number a part, or
    have shape (sites, parts).

    Args:
        name: its key in the objective's `allocation`.
        parts: their number (columns `name1`, `name2`, ...), a list of column names, or the name
            of a size in some parameter's shape.
        total: leave it out for variables that have bounds only.
        integer: whether the parts are whole numbers.
        at_most: whether some of the total may stay unspent.
    """

    name: str
    parts: int | str | Sequence[str]
    total: Amount | None = None
    _: KW_ONLY
    minimum: Amount = 0.0
    maximum: Amount | None = None
    integer: bool = False
    at_most: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.parts, str):
            length = len(self.parts) if isinstance(self.parts, Sequence) else self.parts
            require_count(f"The number of parts of budget {self.name!r}", length)
            if isinstance(self.parts, Sequence) and not all(isinstance(p, str) for p in self.parts):
                raise CaloError(
                    f"The parts of budget {self.name!r} must be a number, a size's name or a list "
                    f"of column names, not {self.parts!r}. A budget has one axis."
                )
        for flag in ("integer", "at_most"):
            require_flag(f"{flag} of budget {self.name!r}", getattr(self, flag))
        if self.total is None and self.maximum is None:
            raise CaloError(f"Budget {self.name!r} needs a total, a maximum or both.")

    def length(self, sizes: Mapping[str, int]) -> int:
        if isinstance(self.parts, str):
            return sizes[self.parts]
        return len(self.parts) if isinstance(self.parts, Sequence) else self.parts

    def columns(self, sizes: Mapping[str, int]) -> list[str]:
        if isinstance(self.parts, Sequence) and not isinstance(self.parts, str):
            return list(self.parts)
        return [f"{self.name}{part + 1}" for part in range(self.length(sizes))]

    def logits(self, sizes: Mapping[str, int]) -> int:
        """How many network outputs it takes: one a part, and one for what stays unspent."""
        return self.length(sizes) + (self.at_most and self.total is not None)

    def limits(self, site: Batch, sizes: Mapping[str, int]) -> Limits:
        parts = self.length(sizes)
        low = self._evaluate("minimum", site, parts)
        high = None if self.maximum is None else self._evaluate("maximum", site, parts)
        total = None if self.total is None else self._evaluate("total", site, 1)
        if self.integer:
            low = low.ceil()
            high = None if high is None else high.floor()
            total = total.floor() if total is not None and self.at_most else total
        return Limits(total, low, high)

    def _evaluate(self, field: str, site: Batch, width: int) -> Tensor:
        amount = getattr(self, field)
        if isinstance(amount, str):
            require_choice(f"parameter (the {field} of budget {self.name!r})", amount, site)
            value = site[amount]
        elif callable(amount):
            value = as_tensor(f"The {field} of budget {self.name!r}", amount(site))
        else:
            value = as_tensor(f"The {field} of budget {self.name!r}", amount).reshape(1, -1)
        shaped = torch.atleast_1d(value)[:, None] if value.ndim < 2 else value
        fits = shaped.ndim == 2 and shaped.shape[1] in (1, width)
        if not fits or shaped.shape[0] not in (count(site), 1):
            raise CaloError(
                f"The {field} of budget {self.name!r} has shape {tuple(value.shape)} for "
                f"{count(site)} sites. Give one number a site"
                + (f", or one for each of its {width} parts." if width > 1 else ".")
            )
        return shaped if shaped.shape[1] == width else shaped.expand(-1, width)

    def conflicts(self, limits: Limits) -> dict[str, Tensor]:
        """Why no allocation exists, each with a mask of the sites where that is so."""
        total, low, high = limits
        found = {"has a minimum that is not finite": ~low.isfinite().all(-1)}
        if high is not None:
            found["has a minimum above its maximum"] = ~(low <= high).all(-1)
        if total is not None:
            total, slack = total[:, 0], 1e-13 * total[:, 0].abs()
            found["has a total that is not finite"] = ~total.isfinite()
            found["has minimums that add up to more than its total"] = low.sum(-1) > total + slack
            if self.integer:
                found["is integer but has a fractional total"] = total != total.round()
            if high is not None and not self.at_most:
                reason = "must be spent exactly, but its maximums add up to less than its total"
                found[reason] = high.sum(-1) < total - slack
        elif high is not None:
            found["has no total, and a maximum that is not finite"] = ~high.isfinite().all(-1)
        return found

    def violations(self, limits: Limits, parts: Tensor) -> dict[str, Tensor]:
        """How `parts` breaks the budget, each with a mask of the sites where it does."""
        total, low, high = limits
        slack = 0.0 if self.integer else TOLERANCE * parts.abs().sum(-1, keepdim=True)
        found = {
            "has a part that is not finite": ~parts.isfinite().all(-1),
            "has a part below its minimum": (parts < low - slack).any(-1),
        }
        if high is not None:
            found["has a part above its maximum"] = (parts > high + slack).any(-1)
        if self.integer:
            found["has a fractional part"] = (parts != parts.round()).any(-1)
        if total is not None:
            excess = parts.sum(-1, keepdim=True) - total
            found["adds up to more than its total"] = (excess > slack)[:, 0]
            if not self.at_most:
                found["adds up to less than its total"] = (-excess > slack)[:, 0]
        return found

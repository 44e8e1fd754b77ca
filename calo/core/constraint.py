"""A condition on an allocation, and the margins by which allocations meet a list of them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from calo.core.amounts import Amount, evaluate
from calo.core.batch import Batch, choose, count, put, repeat, take
from calo.core.errors import CaloError
from calo.core.space import Space

# Margins stop here. A constraint that gives NaN is broken by this much.
VAST = 1e30
_PROBES = 3


@dataclass(frozen=True, eq=False)
class Constraint:
    """Every entry of function(site, allocation) is at least, at most or equal to a bound.

    The function returns real values of shape (sites, ...), treats each site on its own, and is
    differentiable. A bound is a number, one number for each entry, a parameter's name or a
    function of the sites. `at_least` and `at_most` may be given together.

    Bounds are in the function's own unit.

    Examples:
        >>> def rates(site, x):  # (sites, users), in bit/s/Hz
        ...     return torch.log2(1 + site["gain"] * x["p"])
        >>> calo.Constraint("least_rate", rates, at_least=0.1).at_least
        0.1
    """

    name: str
    function: Callable[[Batch, Batch], Tensor]
    at_least: Amount | None = None
    at_most: Amount | None = None
    equals: Amount | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and callable(self.function)):
            raise CaloError("A constraint takes a name, then a function of (site, allocation).")
        limited = self.at_least is not None or self.at_most is not None
        if limited == (self.equals is not None):
            raise CaloError(
                f"Constraint {self.name!r} needs either equals, or at_least, at_most or both."
            )


class Side(NamedTuple):
    """One bound of one constraint, and the shape of its entries."""

    constraint: Constraint
    kind: str
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Margins:
    """Called with an allocation, how far each entry lies inside its bound, of shape (sites, m).

    A margin is a share of its entry's scale. That is the size of the bound; for an equality or a
    bound of 0, the function's typical size if that is greater. An equality's margin should be 0.
    """

    sides: Sequence[Side]  # The equalities first.
    site: Batch
    bound: Tensor
    weight: Tensor  # ±1 / scale
    equal: Tensor  # (m,)
    positive: Tensor  # (m,): a positive function with a lower bound.

    @classmethod
    def of(cls, constraints: Sequence[Constraint], space: Space, site: Batch) -> "Margins":
        probes = space.decode(probe_logits(_PROBES, space.width).expand(-1, count(site), -1), True)

        def probed(constraint: Constraint, rows: slice) -> Tensor:
            values = {name: value[:, rows].flatten(0, 1) for name, value in probes.items()}
            found = _values(constraint, repeat(take(site, rows), _PROBES), values)
            return found.detach().unflatten(0, (_PROBES, -1))

        exporting, sides, parts = torch.compiler.is_exporting(), [], []
        for kind, constraint in itertools.product(("equals", "at_least", "at_most"), constraints):
            if (given := getattr(constraint, kind)) is None:
                continue
            first = probed(constraint, slice(None if exporting else 1))
            shape, positive = tuple(first.shape[2:]), _flat(first.amin(0))[0] > 0
            bound = evaluate(f"{kind} of constraint {constraint.name!r}", given, site, shape)
            bound = _flat(bound)
            scale = bound.abs()
            if kind == "equals" or exporting or not 0 < scale.min() <= scale.max() < torch.inf:
                typical = _flat(_typical(first if exporting else probed(constraint, slice(None))))
                own = scale > typical if kind == "equals" else (scale > 0) & (scale < torch.inf)
                scale = torch.where(own, scale, typical)
            weight = (-1 if kind == "at_most" else 1) / scale
            sides.append(Side(constraint, kind, shape))
            flags = torch.full_like(positive, kind == "equals"), positive & (kind == "at_least")
            parts.append((bound.expand(count(site), -1), weight.expand(count(site), -1), *flags))
        return cls(sides, site, *map(_side_by_side, zip(*parts, strict=True)))

    def values(self, allocation: Batch) -> Tensor:
        constraints = dict.fromkeys(side.constraint for side in self.sides)
        found = {one: _flat(_values(one, self.site, allocation)) for one in constraints}
        return _side_by_side([found[side.constraint] for side in self.sides])

    def __call__(self, allocation: Batch) -> Tensor:
        margin = self.values(allocation) - self.bound
        if margin.requires_grad or torch.compiler.is_exporting():
            margin = margin * self.weight
            return torch.where(margin == margin, margin, -VAST).clamp(-VAST, VAST)
        return margin.mul_(self.weight).clamp_(-VAST, VAST).nan_to_num_(-VAST)

    def check(self, allocation: Batch) -> "Checked":
        return Checked(allocation, self(allocation))

    def shortfall(self, margin: Tensor) -> Tensor:
        """By how much each entry is broken, or 0."""
        return torch.where(self.equal, margin.abs(), (-margin).clamp(min=0))

    def worst(self, margin: Tensor) -> Tensor:
        """Each site's greatest shortfall."""
        worst = (-margin.amin(-1)).clamp(min=0) + 0  # Never -0.
        if not self.has_equalities:
            return worst
        return torch.maximum(worst, margin[:, : self.equalities].amax(-1))

    def violation(self, allocation: Batch) -> Tensor:
        return self.worst(self(allocation))

    def tamed(self, allocation: Batch) -> Tensor:
        """For losses: margins that grow like logarithms, also as a function sinks to 0."""
        margin = self(allocation)
        ratio = self.positive & (self.bound > 0) & (margin >= -1)
        return torch.where(ratio, (margin.clamp(min=-1) + 1 + 1e-12).log(), margin.asinh())

    def take(self, rows: Tensor | slice) -> "Margins":
        site, bound, weight = take(self.site, rows), self.bound[rows], self.weight[rows]
        return replace(self, site=site, bound=bound, weight=weight)

    def repeat(self, times: int) -> "Margins":
        own: Any = repeat({"bound": self.bound, "weight": self.weight}, times)
        return replace(self, site=repeat(self.site, times), **own)

    def by_side(self, entries: Tensor) -> tuple[Tensor, ...]:
        """Values of shape (sites, m), split into those of each side."""
        return entries.split([math.prod(side.shape) for side in self.sides], 1)

    @property
    def has_equalities(self) -> bool:
        return self.sides[0].kind == "equals"

    @property
    def equalities(self) -> int:
        return sum(math.prod(side.shape) for side in self.sides if side.kind == "equals")


class Checked(NamedTuple):
    """Rows of allocations with their margins."""

    values: Batch
    margin: Tensor

    def take(self, rows: Tensor) -> "Checked":
        return Checked(take(self.values, rows), self.margin[rows])

    def put(self, rows: Tensor, other: "Checked") -> "Checked":
        margin = self.margin.index_put((rows,), other.margin)
        return Checked(put(self.values, rows, other.values), margin)

    def unless(self, mask: Tensor, other: "Checked") -> "Checked":
        margin = torch.where(mask[:, None], other.margin, self.margin)
        return Checked(choose(mask, other.values, self.values), margin)


def probe_logits(probes: int, width: int) -> Tensor:
    """Scattered logits of shape (probes, 1, width), from a formula that exports for any width."""
    entries, turns = (torch.arange(1, n + 1, dtype=torch.float64) for n in (width, probes))
    return 1.5 * (entries * (entries + 7) * turns[:, None, None]).sin()


def _values(constraint: Constraint, site: Batch, allocation: Batch) -> Tensor:
    try:
        values = constraint.function(site, allocation)
    except Exception as error:
        raise CaloError(
            f"The constraint {constraint.name!r} raised {type(error).__name__}: {error}"
        ) from error
    if not isinstance(values, Tensor) or not values.is_floating_point():
        raise CaloError(
            f"The constraint {constraint.name!r} must return a torch tensor of real numbers, not "
            f"{getattr(values, 'dtype', type(values).__name__)}. Return the quantity to limit, "
            "and give its bound as at_least, at_most or equals."
        )
    if values.ndim == 0 or values.shape[0] != count(site):
        raise CaloError(
            f"The constraint {constraint.name!r} returned shape {tuple(values.shape)} for "
            f"{count(site)} sites, but must have the sites first."
        )
    return values.double()


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)


def _flat(values: Tensor) -> Tensor:
    return values.flatten(1) if values.ndim > 1 else values[:, None]


def _typical(probes: Tensor) -> Tensor:
    """The median modulus of three; where that is 0 the greatest, and never quite 0."""
    size = probes.abs()
    size = torch.where(size < torch.inf, size, 0)
    low, high = torch.minimum(size[0], size[1]), torch.maximum(size[0], size[1])
    median = torch.maximum(low, torch.minimum(high, size[2]))
    return torch.where(median > 0, median, torch.maximum(high, size[2]) + 1e-37)

"""A condition on an allocation, and the margins by which allocations meet a list of them."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from calo.core.amounts import Amount, evaluate
from calo.core.batch import Batch, count
from calo.core.errors import CaloError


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


def lone_bound(constraint: Constraint, site: Batch, values: Tensor) -> Tensor:
    """The bound of a constraint that has only one, shaped for its values at these sites."""
    amounts = constraint.at_least, constraint.at_most, constraint.equals
    (amount,) = (one for one in amounts if one is not None)
    return evaluate(f"bound of constraint {constraint.name!r}", amount, site, values.shape[1:])


def values_of(constraint: Constraint, site: Batch, allocation: Batch) -> Tensor:
    try:
        values = constraint.function(dict(site), dict(allocation))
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

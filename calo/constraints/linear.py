"""Which constraints are linear in the variables, and the linear bounds of the variables."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from calo.core.batch import Batch, take
from calo.core.constraint import Constraint
from calo.core.margins import probe_logits
from calo.core.sizes import lengths
from calo.core.space import Space
from calo.core.variable import Hull, Variable

_LINEAR = """add sub rsub neg sum mean cumsum diff getitem select index_select gather cat concat
stack split unbind chunk view reshape flatten unflatten squeeze unsqueeze expand expand_as repeat
permute transpose movedim t T mT diagonal tril triu flip roll clone contiguous double where
shape ndim dtype device size dim len"""
_PRODUCTS = "mul matmul mm bmm mv einsum linear"


class _Watch(TorchFunctionMode):
    """Notes any operation on the variables that is not known to be linear."""

    linear = True

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        given = [*args, *kwargs.values()]
        given = [
            one for item in given for one in (item if isinstance(item, list | tuple) else [item])
        ]
        moving = [isinstance(one, Tensor) and one.requires_grad for one in given]
        name = getattr(func.__self__ if func.__name__ == "__get__" else func, "__name__", "")  # type: ignore[attr-defined]
        name = name.strip("_")
        self.linear &= (
            not any(moving)
            or name in _LINEAR.split()
            or (name in _PRODUCTS.split() and sum(moving) == 1)
            or (name in ("div", "truediv") and not any(moving[1:]) and not kwargs)
        )
        return func(*args, **kwargs)


@torch.enable_grad()
def is_linear(constraint: Constraint, space: Space, site: Batch) -> bool:
    """Judged by the operations that it uses, since sample points can miss a bend."""
    values = space.decode(probe_logits(1, space.width)[0].expand(space.sites, -1), relaxed=True)
    values = {
        name: value.clone().requires_grad_() for name, value in take(values, slice(1)).items()
    }
    with _Watch() as watch:
        constraint.function(take(site, slice(1)), dict(values))
    return watch.linear


class Polytope(NamedTuple):
    """low <= x <= high and least <= x @ sums.T <= most, for x of shape (sites, entries)."""

    low: Tensor
    high: Tensor
    sums: Tensor
    least: Tensor
    most: Tensor


def polytope(space: Space, variables: list[Variable]) -> Polytope:
    """Around all values of these variables, whose entries lie side by side."""
    parts = []
    for variable in variables:
        hull = variable.hull(space.limits[variable.name]) or Hull()
        shape = space.sites, *lengths(variable.shape, space.sizes)
        entries = math.prod(shape[1:])
        low, high = (
            torch.as_tensor(way * math.inf if bound is None else bound, dtype=torch.float64)
            .expand(shape)
            .reshape(space.sites, -1)
            for bound, way in ((hull.low, -1), (hull.high, 1))
        )
        sums, most = low.new_zeros(0, entries), low[:, :0]
        if hull.total is not None:
            most = hull.total.expand(*shape[:-1], 1).reshape(space.sites, -1)
            sums = torch.eye(most.shape[1], dtype=torch.float64).repeat_interleave(shape[-1], 1)
        parts.append(Polytope(low, high, sums, most - math.inf if hull.at_most else most, most))
    lows, highs, blocks, leasts, mosts = zip(*parts, strict=True)
    low, high, least, most = (torch.cat(part, 1) for part in (lows, highs, leasts, mosts))
    return Polytope(low, high, torch.block_diag(*blocks), least, most)

"""Gradients in which a term that cannot move, such as √(0 · p), counts as 0 and not as NaN."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from calo.core.loops import only_where, surely

# The backward steps that only move or add numbers, and so start no NaN.
_HARMLESS = re.compile(
    "(Add|Sub|Rsub|Neg|Sum|Mean|View|UnsafeView|Reshape|Expand|Permute|Transpose|T|Squeeze|"
    "Unsqueeze|Select|Slice|Cat|Stack|Split|SplitWithSizes|Unbind|Diagonal|Clone|Alias|Conj|"
    r"ViewAsReal|ViewAsComplex|Repeat|Where|Clamp)Backward\d|torch::autograd::AccumulateGrad"
)


def gradients(total: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
    """The gradients of one number. They are finite."""
    found = raw_gradients(total, inputs, create_graph)
    if all(surely(one.detach().sum().isfinite()) for one in found):
        return found
    drop_singular_terms(total)
    return [_finite(one) for one in raw_gradients(total, inputs, create_graph)]


def row_gradients(values: Tensor, points: Tensor) -> Tensor:
    """The gradient of each row's value. Unlike `gradients`, its trace mends only when it must."""
    total = values.sum()
    (found,) = raw_gradients(total, [points])

    def mended(*_: Any) -> Tensor:
        drop_singular_terms(total)
        return _finite(raw_gradients(total, [points])[0])[None]

    return only_where(~(found.sum().abs() < torch.inf)[None], mended, (), found[None])[0]


def raw_gradients(
    total: Tensor, inputs: Sequence[Tensor], create_graph: bool = False
) -> list[Tensor]:
    if not total.requires_grad:
        return [torch.zeros_like(one) for one in inputs]
    options: Any = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    return list(torch.autograd.grad(total, list(inputs), **options))


def drop_singular_terms(total: Tensor) -> None:
    """Make every later gradient that is not finite 0 where it arises, before it can spread."""
    seen, waiting = set(), [total.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        if not _HARMLESS.fullmatch(node.name()):
            node.register_hook(lambda derivatives, _: tuple(map(_finite, derivatives)))


def _finite(gradient: Any) -> Any:
    if gradient is None:
        return None
    return torch.where(
        gradient.isfinite() if gradient.is_complex() else gradient.abs() < torch.inf, gradient, 0
    )


@torch.enable_grad()
def jacobian(on_copies: Callable[[Tensor], Tensor], points: Tensor, entries: int) -> Tensor:
    """The Jacobian (rows, entries, inputs), from one pass with a copy of the rows an entry."""
    copies = points.detach().repeat(entries, 1).requires_grad_()
    own = on_copies(copies).view(entries, -1, entries).diagonal(0, 0, 2)
    (derivatives,) = gradients(own.sum(), [copies])
    return derivatives.detach().unflatten(0, (entries, -1)).transpose(0, 1)

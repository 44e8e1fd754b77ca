"""Rewrites of a function's graph: to smooth its kinks, and to give tensors from within it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from calo.core.loops import surely
from calo.graph.recording import Call, Recording, Ref, mapped

Place = tuple[int, int]  # The number of a node, and of a tensor among its arguments.
RESULT = -1  # In the place of an argument's number.
SMOOTHING = "smoothing"  # The further input of a smoothed graph.
_SIGNS = {"amin": -1, "min": -1, "minimum": -1, "amax": 1, "max": 1, "maximum": 1}
_LEAST_EXPONENT = -60  # It spares the CPU denormal numbers.


def exposed(graph: Recording, places: Sequence[Place]) -> Recording:
    """The graph up to these places, with the tensors there as its results.

    An argument becomes a view of its own, so that its gradient is that of this one use.
    """
    calls: list[Call] = []
    moved: dict[Any, int] = {}
    found: dict[Place, Ref] = {}

    def renumbered(thing: Any) -> Any:
        return (
            replace(thing, source=moved.get(thing.source, thing.source))
            if isinstance(thing, Ref)
            else thing
        )

    def argument(node: int, seen: list, thing: Any) -> Any:
        if isinstance(thing := renumbered(thing), Ref | Tensor):
            if (place := (node, len(seen))) in places:
                calls.append(Call("alias", torch.ops.aten.alias.default, (thing,), {}))
                thing = found[place] = Ref(len(calls) - 1)
            seen.append(thing)
        return thing

    for node, call in enumerate(graph.calls):
        args = mapped(partial(argument, node, []), call.args)
        if len(found) == len(set(places)):
            break
        moved[node] = len(calls)
        calls.append(call._replace(args=args, kwargs=mapped(renumbered, call.kwargs)))
        if (node, RESULT) in places:
            calls.append(Call("first", _first, (Ref(moved[node]),), {}))
            found[node, RESULT] = Ref(len(calls) - 1)
    return Recording(tuple(calls), tuple(found[place] for place in places))


def _first(result: Any) -> Tensor:
    return result if isinstance(result, Tensor) else result[0]


def kinks(graph: Recording) -> list[int]:
    """The nodes that take a min or a max, along an axis or of two tensors."""
    extremes = ((n, call.args[1:]) for n, call in enumerate(graph.calls) if call.name in _SIGNS)
    return [n for n, rest in extremes if rest and not (isinstance(rest[0], list) and not rest[0])]


def smoothed(graph: Recording, function: int) -> Recording:
    """The graph with a soft min or max at each kink. It takes a `Smoothing` as a further input."""
    calls = list(graph.calls)
    for node in kinks(graph):
        call = calls[node]
        soft = partial(_soft_extreme, call.function, _SIGNS[call.name], (function, node))
        calls[node] = call._replace(function=soft, kwargs=call.kwargs | {SMOOTHING: Ref(SMOOTHING)})
    return replace(graph, calls=tuple(calls))


class Smoothing(NamedTuple):
    """How soft the kinks are. Each is named by the number of its function and of its node.

    Args:
        width: about the relative error that this makes; one number, or one for each site.
        log_weights: for the pieces of each kink. With the right weights, no optimum moves.
        exponents: a run fills them in. Their softmax is the share of the gradient of each piece.
    """

    width: Any
    log_weights: dict[Any, Tensor]
    exponents: dict[Any, Tensor]


def _soft_extreme(
    function: Any, way: int, name: Any, *args: Any, smoothing: Smoothing, **kwargs: Any
) -> Any:
    """A p-norm of positive values, and a log-sum-exp of others. Neither depends on the unit."""
    exact, width = function(*args, **kwargs), torch.as_tensor(smoothing.width, dtype=torch.float64)
    if not (values := _first(exact)).requires_grad:
        return exact
    if isinstance(args[1], Tensor):
        pieces = torch.stack(torch.broadcast_tensors(*args[:2]), -1)
    else:
        axes = [args[1]] if isinstance(args[1], int) else list(args[1])
        pieces = args[0].movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    if width.ndim and pieces.shape[:-1][:1] != width.shape:
        return exact
    width = way * width.reshape(-1, *[1] * (pieces.ndim - 1))

    def log_sum_exp(values: Tensor) -> Tensor:
        exponents = values * (1 / width)
        if (weights := smoothing.log_weights.get(name)) is not None:
            exponents = exponents + weights
        smoothing.exponents[name] = exponents.detach()
        top = exponents.detach().amax(-1, keepdim=True)
        shares = (exponents - top).clamp(min=_LEAST_EXPONENT).exp()
        return width * (top + shares.sum(-1, keepdim=True).log())

    if surely(positive := (pieces > 0) & (pieces < torch.inf)):
        soft = log_sum_exp(pieces.log()).exp()
    else:
        positive = positive.all(-1, keepdim=True)
        size = pieces.nan_to_num(0, 0, 0).abs().mean(-1, keepdim=True) + 1e-100
        logs = torch.where(positive, pieces, 1).log()
        soft = log_sum_exp(torch.where(positive, logs, pieces.clamp(-1e100, 1e100) / size))
        soft = torch.where(positive, torch.where(positive, soft, 0).exp(), soft * size)
    soft = soft.reshape(values.shape).to(values.dtype)
    return soft if isinstance(exact, Tensor) else (soft, exact[1])

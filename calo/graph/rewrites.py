"""Rewrites of a function's graph: to smooth its kinks, drop its clamps, or look within it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from calo.core.smoothing import Smoothing, soft_extreme
from calo.graph.recording import Call, Recording, Ref, mapped, tensors_in

Place = tuple[int, int]  # The number of a node, and of a tensor among its arguments.
RESULT = -1  # In the place of an argument's number.
SMOOTHING = "smoothing"  # The further input of a smoothed graph.
_SIGNS = {"amin": -1, "min": -1, "minimum": -1, "amax": 1, "max": 1, "maximum": 1}
CLAMPS = "clamp", "clamp_min", "clamp_max", "relu", "maximum", "minimum", "max", "min"
# For an operation and the place of its ordered values: whether the first is the greatest.
_FIRST_VALUES = {("linalg_eigvalsh", None): -1, ("linalg_eigh", 0): -1}
_FIRST_VALUES |= {("linalg_svdvals", None): 1, ("linalg_svd", 1): 1, ("svd", 1): 1}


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


def kinks(graph: Recording) -> dict[int, int]:
    """The nodes that take a min or a max, along an axis or of two tensors; each with -1 or 1."""
    extremes = ((n, call) for n, call in enumerate(graph.calls) if call.name in _SIGNS)
    found = {n: _SIGNS[call.name] for n, call in extremes if _has_pieces(call.args[1:])}
    return found | spectral_kinks(graph)


def _has_pieces(rest: Sequence[Any]) -> bool:
    return bool(rest) and not (isinstance(rest[0], list) and not rest[0])


def spectral_kinks(graph: Recording) -> dict[int, int]:
    """Those that take a least or greatest eigenvalue or singular value by its place."""
    found: dict[int, int] = {}
    for node, call in enumerate(graph.calls):
        values = call.args[0] if call.name == "select" and call.args[2] in (0, -1) else None
        if isinstance(values, Ref) and isinstance(values.source, int):
            first = _FIRST_VALUES.get((graph.calls[values.source].name.strip("_"), values.piece))
            found |= {node: -first if call.args[2] else first} if first else {}
    return found


def unclamped(graph: Recording, variables: Collection[str]) -> Recording | None:
    """The graph without its clamps, if those can make all of its result flat, as [x]⁺ does."""
    calls, moving, flat = list(graph.calls), set[Any](variables), set[Any]()
    for node, call in enumerate(graph.calls):
        tensors = tensors_in([*call.args, *call.kwargs.values()])
        moves = [one for one in tensors if isinstance(one, Ref) and one.source in moving]
        if not moves:
            continue
        moving.add(node)
        which = any if call.name in ("mul", "div") else all
        bounded = call.name not in _SIGNS or len(tensors) == 2  # Otherwise it is along an axis.
        if call.name in CLAMPS and bounded and len(moves) == 1:
            own = partial(_unclamped, call.function)
            calls[node] = Call("unclamped", own, (moves[0], *call.args), call.kwargs)
            flat.add(node)
        elif which(one.source in flat for one in moves):
            flat.add(node)
    return replace(graph, calls=tuple(calls)) if len(calls) - 1 in flat else None


def _unclamped(function: Any, values: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return values.expand_as(function(*args, **kwargs))


def smoothed(graph: Recording, function: int, rows_a_site: int = 1) -> Recording:
    """The graph with a soft min or max at each kink. It takes a `Smoothing` as a further input."""
    calls = list(graph.calls)
    for node, way in kinks(graph).items():
        call = calls[node]
        soft = partial(_kink, call.function, way, (function, node), rows_a_site)
        calls[node] = call._replace(function=soft, kwargs=call.kwargs | {SMOOTHING: Ref(SMOOTHING)})
    return replace(graph, calls=tuple(calls))


def _kink(
    function: Any,
    way: int,
    name: Any,
    rows_a_site: int,
    *args: Any,
    smoothing: Smoothing,
    **kwargs: Any,
) -> Any:
    """A node's min or max, which is smoothed if it has a gradient and an axis of sites."""
    exact, width = function(*args, **kwargs), torch.as_tensor(smoothing.width, dtype=torch.float64)
    if not (values := _first(exact)).requires_grad:
        return exact
    if function is torch.ops.aten.select.int and (args[1] + 1) % args[0].ndim:
        return exact  # It picks a matrix, and not one of its values.
    if isinstance(args[1], Tensor):
        pieces = torch.stack(torch.broadcast_tensors(*args[:2]), -1)
    else:
        axes = [args[1]] if isinstance(args[1], int) else list(args[1])
        pieces = args[0].movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    if width.ndim and rows_a_site > 1 and pieces.shape[:-1][:1] == (len(width) * rows_a_site,):
        pieces = pieces.unflatten(0, (-1, rows_a_site))
    if width.ndim and pieces.shape[:-1][:1] != width.shape:
        return exact
    soft = soft_extreme(pieces, way, smoothing, name)
    soft = soft.reshape(values.shape).to(values.dtype)
    return soft if isinstance(exact, Tensor) else (soft, exact[1])

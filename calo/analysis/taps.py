"""Tensors from the middle of a user's function, and what its graph says of them."""

import itertools
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from calo.core.batch import Batch
from calo.graph.growth import Growth, growths, of_sum
from calo.graph.trace import Traced, trace

Function = Callable[[Batch, Batch], Tensor]
Place = tuple[int, int]  # The number of a torch call, and of a tensor among its arguments.
RESULT = -1  # In the place of an argument's number.


class Call(NamedTuple):
    """None stands for a tensor that does not depend on the variables in question."""

    name: str
    arguments: list[Growth | None]
    result: Growth | None


class _Enough(BaseException):
    """Ends a function early. No `except Exception` in it can catch this."""


def _tensors(thing: Any) -> Iterator[Tensor]:
    if isinstance(thing, Tensor):
        yield thing
    elif isinstance(thing, list | tuple):
        for one in thing:
            yield from _tensors(one)


class _Listing(TorchFunctionMode):
    """Keeps each call's name, and the nodes of its arguments and of its result."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[str, list[tuple], tuple]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def nodes(tensor: Tensor) -> tuple:
            return tensor.value.parts if isinstance(tensor, Traced) else ()

        given, result = list(map(nodes, _tensors(args))), func(*args, **kwargs or {})
        made = next(_tensors(result), None)
        self.calls.append(
            (getattr(func, "__name__", ""), given, () if made is None else nodes(made))
        )
        return result


class _Tapping(TorchFunctionMode):
    def __init__(self, places: Collection[Place], among: Collection[str] | None) -> None:
        super().__init__()
        self.places, self.among, self.calls = set(places), among, 0
        self.found: dict[Place, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.among is not None and getattr(func, "__name__", "") not in self.among:
            return func(*args, **kwargs or {})
        call, self.calls = self.calls, self.calls + 1
        numbers = itertools.count()

        def tapped(thing: Any) -> Any:
            if type(thing) in (list, tuple):
                return type(thing)(map(tapped, thing))
            if isinstance(thing, Tensor) and (place := (call, next(numbers))) in self.places:
                # A view of its own, so that its gradient is that of this use alone.
                thing = self.found[place] = thing.view_as(thing)
            return thing

        args = tapped(args)
        self._stop_if_done()
        result = func(*args, **kwargs or {})
        if (call, RESULT) in self.places:
            self.found[call, RESULT] = next(_tensors(result))
            self._stop_if_done()
        return result

    def _stop_if_done(self) -> None:
        if len(self.found) == len(self.places):
            raise _Enough


def calls_of(function: Function, site: Batch, values: Batch, names: Collection[str]) -> list[Call]:
    """With how their tensors grow with these variables. The last call takes the function's result.

    Raises:
        Untraceable: if the function has no graph.
    """
    listing = _Listing()

    def listed(given: Batch) -> list[Tensor]:
        with listing:
            own = {name: given[f"x {name}"] for name in values}
            return [_with_last_call(function, {name: given[name] for name in site}, own)]

    found = trace(listed, site | {f"x {name}": value for name, value in values.items()})
    every = [node for _, given, made in listing.calls for nodes in (*given, made) for node in nodes]
    known = growths(every, [found.inputs[f"x {name}"] for name in names])

    def growth(nodes: tuple) -> Growth | None:
        return of_sum(nodes, known) if any(node in known for node in nodes) else None

    return [Call(name, [*map(growth, given)], growth(made)) for name, given, made in listing.calls]


def tap(
    function: Function,
    site: Batch,
    values: Batch,
    places: Collection[Place],
    among: Collection[str] | None = None,
) -> dict[Place, Tensor]:
    """The tensors at these places. The function ends at the last of them.

    Args:
        among: if given, only calls of these names count.
    """
    with suppress(_Enough), _Tapping(places, among) as tapping:
        _with_last_call(function, site, values)
    return tapping.found


def _with_last_call(function: Function, site: Batch, values: Batch) -> Tensor:
    return torch.square(function(site, values))

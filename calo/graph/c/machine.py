"""A torch function that treats each row on its own, as machine code."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.deadline import require_time
from calo.core.loops import each_leaf
from calo.graph.analysis import is_spectral
from calo.graph.c.batches import RowFunction
from calo.graph.c.build import FAST, Command
from calo.graph.c.program import render
from calo.graph.nodes import F32
from calo.graph.trace import trace


class Machine:
    """A compiled torch function of tensors with the rows first, in any tuples and dicts.

    Args:
        example: arguments of the shapes and types that it will be called with.

    Raises:
        Untraceable: if the function has no graph.
    """

    def __init__(
        self, function: Callable[..., Any], example: tuple, choices: tuple[Command, ...] = FAST
    ) -> None:
        def on_flat(given: Batch) -> list[Tensor]:
            found = function(*split(given["flat"], shapes(example)))
            self._results = shapes(found)
            return [joined(found)]

        length = joined(each_leaf(lambda one: one[:1], example)).shape[1]
        graph = trace(on_flat, {"flat": torch.zeros(1, length, dtype=torch.float64)})
        (result,), nodes = graph.outputs, graph.graph.nodes.values()
        self.has_float32 = any(node.dtype == F32 and node.value is None for node in nodes)
        self.has_spectra = any(map(is_spectral, nodes))
        require_time()
        code = render("compute", graph.inputs["flat"], result).text
        self._function = RowFunction(code, "(compute(in, out, work), 0)", result.size, choices)

    def __call__(self, arguments: tuple, on_progress: Callable[[int], object] | None = None) -> Any:
        results, _ = self._function(joined(arguments).numpy(), on_progress)
        return split(torch.from_numpy(results), self._results)


def shapes(tree: Any) -> Any:
    """The tree with a list of each tensor's type and the shape of a row in its place."""
    return each_leaf(lambda one: [one.dtype, *one.shape[1:]], tree)


def joined(tree: Any) -> Tensor:
    """A complex tensor's real parts come before its imaginary ones."""
    parts: list[Tensor] = []

    def add(one: Tensor) -> None:
        for part in (one.real, one.imag) if one.is_complex() else (one,):
            parts.append(part.double().reshape(len(one), -1))

    each_leaf(add, tree)
    return torch.cat(parts, 1)


def split(flat: Tensor, like: Any) -> Any:
    start = 0

    def part(dtype: torch.dtype, *shape: int) -> Tensor:
        nonlocal start
        if dtype.is_complex:
            return torch.complex(part(torch.float64, *shape), part(torch.float64, *shape))
        start += (length := math.prod(shape))
        return flat[:, start - length : start].reshape(len(flat), *shape).to(dtype)

    return each_leaf(lambda facts: part(*facts), like)

"""Where each parameter and each result lies in the flat arrays of the C interface."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.problem import Problem, constant_sizes
from calo.core.sizes import Sizes, lengths


class Slots:
    """Arrays side by side, each in row-major order."""

    def __init__(self, shapes: dict[str, tuple[int, ...]], columns: list[str]) -> None:
        self.shapes, self.columns, self.length = shapes, columns, len(columns)
        edges = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
        self.spans = dict(
            zip(shapes, itertools.starmap(slice, itertools.pairwise(edges)), strict=True)
        )

    def split(self, flat: Any) -> dict[str, Any]:
        """From an array or tensor whose last axis is the flat one."""
        return {
            name: flat[..., span].reshape((*flat.shape[:-1], *self.shapes[name]))
            for name, span in self.spans.items()
        }


def input_slots(problem: Problem, sizes: Sizes) -> Slots:
    shapes = {p.name: p.shape_for(sizes) for p in problem.parameters}
    return Slots(shapes, [name for p in problem.parameters for name in p.columns(shapes[p.name])])


def output_slots(problem: Problem, sizes: Sizes) -> Slots:
    sizes = constant_sizes(problem) | dict(sizes)
    last = [problem.objective_name, *["feasible"] * bool(problem.constraints)]
    return Slots(
        {v.name: lengths(v.shape, sizes) for v in problem.variables} | dict.fromkeys(last, ()),
        [column for variable in problem.variables for column in variable.columns(sizes)] + last,
    )


def flat_sites(site: Batch) -> Tensor:
    """Of shape (sites, inputs). The parameters must be in the problem's order."""
    return torch.cat([values.reshape(count(site), -1) for values in site.values()], 1)

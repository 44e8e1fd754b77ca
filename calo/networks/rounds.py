"""Rounds of learned steps along the objective's gradient, for problems with complex numbers.

Pooled moduli lose the phases that a beam has to match. The gradient carries them.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from calo.core.batch import Batch, repeat
from calo.core.gradients import gradients
from calo.core.margins import probe_logits
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import score, score_each
from calo.core.space import Space
from calo.networks.layers import Dense

ROUNDS_A_STAGE = 4
_TERMS = 4  # An entry, its gradient, its last move, and the last change of its gradient.
_FEATURES = _TERMS * (_TERMS + 1) // 2
_TINY = 1e-10


class Rounds(nn.Module):
    """In a round, each entry becomes a mix of its terms, weighted by a small network.

    That sees only the terms' inner products, which no common phase changes, and their means along
    each axis.
    """

    def __init__(self, problem: Problem, stages: int, width: int) -> None:
        super().__init__()
        self.stages = stages
        self.steps = nn.ModuleList(
            _Step(len(v.shape), stages * ROUNDS_A_STAGE, width) for v in problem.variables
        )

    def forward(self, problem: Problem, site: Batch, logits: Tensor) -> Iterator[Tensor]:
        """Better logits after each stage, like those given of shape (candidates, sites, logits).

        In training, gradients flow back only to the start of a stage.
        """
        candidates, training = len(logits), torch.is_grad_enabled()
        site = repeat(site, candidates)
        space = space_at(problem, site)
        guide = _guide(problem, site, space)
        groups = space.split(logits.flatten(0, 1).double())
        shapes = {name: group.shape for name, group in groups.items()}
        # As (pair or 1, *entries, rows), so that every step runs over rows.
        axes = {v.name: 1 + len(v.shape) for v in problem.variables}

        def as_point(name: str, group: Tensor) -> Tensor:
            return group.reshape(*group.shape[: axes[name]], -1).transpose(0, -1).contiguous()

        points = {name: as_point(name, group).float() for name, group in groups.items()}
        memory: dict[str, tuple] = {
            name: (torch.zeros_like(point),) * 2 for name, point in points.items()
        }

        def as_logits() -> Batch:
            return {
                k: point.transpose(0, -1).reshape(shapes[k]).double() for k, point in points.items()
            }

        unit = None
        for stage in range(self.stages):
            for number in range(stage * ROUNDS_A_STAGE, (stage + 1) * ROUNDS_A_STAGE):
                with torch.enable_grad():
                    groups = {
                        k: g if g.requires_grad else g.requires_grad_()
                        for k, g in as_logits().items()
                    }
                    total = guide(_decode(space, groups)).sum()
                    raw = gradients(total, list(groups.values()), create_graph=training)
                slopes = [as_point(k, g) for k, g in zip(groups, raw, strict=True)]
                if unit is None:  # So that float32 copes with an objective in any unit.
                    unit = sum(g.detach().abs().flatten(0, -2).amax(0) for g in slopes) + 1e-300
                for name, step, gradient in zip(groups, self.steps, slopes, strict=True):
                    points[name], memory[name] = step(
                        number, points[name], (gradient / unit).float(), memory[name]
                    )
            yield space.join(as_logits()).unflatten(0, (candidates, -1))
            points = {name: point.detach() for name, point in points.items()}
            memory = {name: tuple(t.detach() for t in state) for name, state in memory.items()}


def _guide(problem: Problem, site: Batch, space: Space) -> Callable[[Batch], Tensor]:
    """What the rounds climb: the score, less a soft wall at each constraint."""
    if not problem.constraints:
        return partial(score, problem, site)
    margins = margins_at(problem, site, space)
    with torch.no_grad():
        probes = probe_logits(3, space.width).expand(-1, space.sites, -1)
        unit = score_each(problem, site, space.decode(probes, True)).abs().amax(0) + 1e-300

    def walled(allocation: Batch) -> Tensor:
        margin = margins.logarithmic(allocation)
        walls = torch.where(margins.equal, margin.square(), functional.softplus(-margin, 4))
        return score(problem, site, allocation) / unit - 2 * walls.sum(-1)

    return walled


def _decode(space: Space, logits: Batch) -> Batch:
    return {v.name: v.decode(space.limits[v.name], logits[v.name], True) for v in space.variables}


class _Step(nn.Module):
    pairs: Tensor

    def __init__(self, axes: int, rounds: int, width: int) -> None:
        super().__init__()
        self.own = Dense(_FEATURES, width)
        # The means over all entries, and along each axis if there are several.
        self.overs = [list(range(1, axes + 1))] * (axes > 0) + [
            [axis + 1] for axis in range(axes) if axes > 1
        ]
        self.pooled = nn.ModuleList(Dense(_FEATURES, width) for _ in self.overs)
        self.whole = Dense(3, width)
        self.round = nn.Parameter(torch.zeros(rounds, width, *[1] * (axes + 1)))
        self.out = Dense(width, _TERMS + 1, 0.1)
        self.register_buffer("pairs", torch.triu_indices(_TERMS, _TERMS), persistent=False)

    def forward(
        self, number: int, point: Tensor, gradient: Tensor, memory: tuple
    ) -> tuple[Tensor, tuple]:
        move, before = memory
        size, scale = _size(gradient), _size(move)
        change = gradient - before
        terms = torch.stack(
            [point / _size(point), gradient / size, move / scale, change / _size(change)]
        )
        products = (terms[self.pairs[0]] * terms[self.pairs[1]]).sum(1)
        hidden = self.own(products.asinh()) + self.round[number]
        for over, pooled in zip(self.overs, self.pooled, strict=True):
            hidden = hidden + pooled(products.mean(over, keepdim=True).asinh())
        scale = scale if number else torch.full_like(scale, 0.5)
        hidden = hidden + self.whole(
            torch.cat([scale.log(), size.log(), (_size(change) / size).log()]) / 2
        )
        weights = 2 * (self.out(functional.silu(hidden)) / 2).tanh()
        # Steps count in units of the last one, so that they can shrink by decades.
        step = (weights[:_TERMS, None] * terms).sum(0) + 0.5 * terms[1] + 0.5 * terms[2]
        step = step * scale.clamp(max=1).sqrt() * 0.4 * weights[_TERMS:].exp()
        return point + step, (step, gradient)


def _size(values: Tensor) -> Tensor:
    """The root mean square of each row."""
    return (values.square().mean(list(range(values.ndim - 1)), keepdim=True) + _TINY).sqrt()

"""A subproblem whose beams move in the few coordinates that steer them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from calo.beams.allocation import Beams, named
from calo.beams.channel import TINY
from calo.beams.layout import BeamLayout
from calo.beams.steering import column_powers, first_coordinates
from calo.core.batch import Batch
from calo.core.loops import select
from calo.core.smoothing import Smoothing
from calo.numerics.program import Evaluation
from calo.numerics.termination import Bounds
from calo.solvers.coordinates import Coordinates, side_by_side

_FRESH_SHARE = 0.8  # Of the power. With all of it spent, nothing shows that less would be better.
_LEAST_SHARE = 1e-6  # Of its first power, below which a column would never come back.
_FIRST_SPREAD = 0.5  # Of random logits, as logarithms of powers.


@dataclass
class Steered:
    """The point has the other variables' coordinates, and then those of the beams.

    Args:
        units: for each beam, the factor from what is steered to its kind's own coordinates.
        shapes: of the beams' coordinates.
    """

    raw: Coordinates
    beams: Beams
    units: Batch
    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def near(
        cls,
        raw: Coordinates,
        layouts: list[BeamLayout],
        logits: Batch,
        loosen: float,
        fresh: Tensor,
    ) -> tuple["Steered", Tensor]:
        """The subproblem, and a point with these logits' powers, or with `fresh` draws of them."""
        rows, start = raw.rows, dict[str, Tensor]()
        values = rows.values(logits)
        others = {k: v for k, v in values.items() if all(k != one.name for one in layouts)}
        found = cls(raw, Beams.at(rows.problem, layouts, rows.site, others), {}, {})
        for layout in layouts:
            at = found._start(layout, values[layout.name], logits[layout.name], fresh)
            start |= named(at, layout)
        beams = found.beams.values(start, others)
        for name in found.beams.channels:
            sizes = (found.beams.encoded(name, beams), torch.view_as_real(beams[name]))
            own, steered = (one.flatten(1).square().sum(1) + TINY for one in sizes)
            found.units[name] = (own / steered).sqrt()
        found.shapes = {name: part.shape[1:] for name, part in start.items()}
        parts = [found._others.point(logits, loosen)] if found._others.rows.space.variables else []
        return found, torch.cat([*parts, *(part.flatten(1) for part in start.values())], 1)

    def _start(self, layout: BeamLayout, value: Tensor, logits: Tensor, fresh: Tensor) -> Batch:
        channel, shape = self.beams.channels[layout.name], self.beams.shape(layout)
        at, uplink = first_coordinates(layout, channel, shape)
        beams = layout.form.as_matrices(value, shape)
        draws = layout.form.as_matrices(logits[..., 0], shape)[:, :, 0] * _FIRST_SPREAD
        drawn = at["power"] + draws + (_FRESH_SHARE / draws.exp().mean(2, keepdim=True)).log()
        middle = ~logits.flatten(1).any(1)
        least = _LEAST_SHARE * at["power"].exp()
        kept = (column_powers(beams) * (-uplink.log_even).exp() + least).log()
        at["power"] = select(fresh | middle, drawn, kept)
        if layout.served is not None:
            heard = torch.view_as_real(channel.filters.mH @ beams * layout.served)
            size = (heard.square().sum((2, 4), keepdim=True) + TINY).sqrt()
            at["combiner"] = select(middle, at["combiner"], heard / size)
        return at

    @property
    def kinked(self) -> bool:
        return self.raw.kinked

    @property
    def precision(self) -> float:
        return self.raw.precision

    @property
    def equal(self) -> Tensor | None:
        return self.raw.equal

    @property
    def widths(self) -> list[int]:
        return [*self._others.widths, *(math.prod(shape) for shape in self.shapes.values())]

    @property
    def roots(self) -> list[bool]:
        return self._others.roots + [False] * len(self.shapes)

    def bounds(self) -> Bounds:
        own, others = sum(self.widths), sum(self._others.widths)
        return side_by_side([(self._others.bounds(), others), (None, own - others)], self.raw.rows)

    def retracted(self, point: Tensor) -> Tensor:
        others = sum(self._others.widths)
        moved = self._others.retracted(first := point[:, :others])
        return point if moved is first else torch.cat([moved, point[:, others:]], 1)

    @cached_property
    def _others(self) -> Coordinates:
        rows = self.raw.rows
        return replace(self.raw, rows=replace(rows, fixed=rows.fixed | self.beams.silent))

    def take(self, rows: Tensor) -> "Steered":
        units = {name: unit[rows] for name, unit in self.units.items()}
        return Steered(self.raw.take(rows), self.beams.take(rows), units, self.shapes)

    def _parts(self, point: Tensor) -> tuple[Batch, Batch, Tensor]:
        """The beams' logits, and the other variables' values and coordinates."""
        others, widths = self._others, [math.prod(shape) for shape in self.shapes.values()]
        first, *parts = point.split([point.shape[1] - sum(widths), *widths], 1)
        at = {
            k: one.reshape(-1, *n) for (k, n), one in zip(self.shapes.items(), parts, strict=True)
        }
        values, logits = others.relaxed(first), {}
        beams = self.beams.values(at, values)
        for name, unit in self.units.items():
            pairs = torch.stack([beams[name].real, beams[name].imag], -1)
            logits[name] = pairs * unit.reshape(-1, *[1] * (pairs.ndim - 1))
        return logits, values, first

    def evaluate(self, point: Tensor, smoothing: Smoothing | None = None) -> Evaluation:
        logits, values, first = self._parts(point)
        charts = self.raw.charts
        beams = {k: charts[k].variable.relaxed_at(charts[k].limits, z) for k, z in logits.items()}
        return self.raw.evaluated(values | beams, self._others.own_margins(first), smoothing)

    def raw_point(self, point: Tensor) -> Tensor:
        logits, _, first = self._parts(point)
        kept = self._others.split(first)
        parts = (
            kept[name] if name in kept else chart.point(logits[name], 0)
            for name, chart in self.raw.charts.items()
        )
        return torch.cat([*parts], 1)

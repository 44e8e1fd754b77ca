"""From the coordinates of a problem's beams to their values, at given sites."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from calo.beams.channel import Channel, read_channel, read_filters
from calo.beams.layout import BeamLayout
from calo.beams.powers import with_solved_powers
from calo.beams.steering import Uplink
from calo.constraints.caps import capped
from calo.core.batch import Batch, take
from calo.core.loops import rows_of
from calo.core.problem import Problem, space_at
from calo.core.space import Space


@dataclass
class Beams:
    """Coordinates have keys such as "w power". Noise and room stay as they were first read."""

    problem: Problem
    layouts: list[BeamLayout]
    site: Batch
    channels: dict[str, Channel]

    @classmethod
    def at(cls, problem: Problem, layouts: list[BeamLayout], site: Batch, values: Batch) -> "Beams":
        """`values` are those of the other variables."""
        beams = cls(problem, layouts, site, {})
        values = beams.silent | values
        beams.channels = {one.name: read_channel(problem, one, site, values) for one in layouts}
        return beams

    @cached_property
    def space(self) -> Space:
        return space_at(self.problem, self.site)

    @cached_property
    def silent(self) -> Batch:
        zero, shapes = torch.zeros((), dtype=torch.complex128), self.space.shapes(self.space.sites)
        return {one.name: zero.expand(shapes[one.name]) for one in self.layouts}

    def shape(self, layout: BeamLayout) -> tuple[int, ...]:
        return self.space.shapes(0)[layout.name][1:]

    def take(self, rows: Tensor) -> "Beams":
        return replace(self, site=take(self.site, rows), channels=rows_of(self.channels, rows))

    def values(self, coordinates: Batch, others: Batch, exact: bool = True) -> Batch:
        """With the beams as they are steered, whatever their limits.

        Args:
            exact: whether gradients show how beams follow their channels. Near the optimum that
                adds nothing.
        """
        values = dict(others)
        seen = others if exact else {name: value.detach() for name, value in others.items()}
        for layout in self.layouts:
            at, channel = own(coordinates, layout), self.channels[layout.name]
            if layout.moving:
                filters = read_filters(self.problem, layout, self.site, self.silent | seen)
                channel = channel._replace(filters=filters)
            beams = Uplink.of(layout, channel, shape := self.shape(layout), at).beams(at)
            values[layout.name] = layout.form.as_value(beams, shape)
        return values

    def limited(self, values: Batch) -> Batch:
        """Within their kinds' limits, and then within the caps."""
        limits, values = self.space.limits, dict(values)
        for v in (v for v in self.problem.variables if v.name in self.channels):
            values[v.name] = v.decode(limits[v.name], self.encoded(v.name, values))
        return capped([cap for one in self.layouts for cap, _ in one.caps], self.site, values)

    def finished(self, values: Batch) -> Batch:
        """With any powers solved for, and within the limits."""
        for layout in (one for one in self.layouts if one.levels):
            room, lengths = self.channels[layout.name].room, layout.form.lengths(self.shape(layout))
            values = values if layout.levels.goal == "least" else self.limited(values)
            most = room.flatten(1).mean(1) * math.prod(lengths)
            values = values | {
                layout.name: with_solved_powers(self.problem, layout, self.site, values, most)
            }
        return self.limited(values)

    def encoded(self, name: str, values: Batch) -> Tensor:
        (variable,) = (v for v in self.problem.variables if v.name == name)
        logits = variable.encode(self.space.limits[name], values[name])
        assert logits is not None
        return logits


def own(coordinates: Batch, layout: BeamLayout) -> Batch:
    names = ((key, *key.rpartition(" ")[::2]) for key in coordinates)
    return {part: coordinates[key] for key, name, part in names if name == layout.name}


def named(at: Batch, layout: BeamLayout) -> Batch:
    return {f"{layout.name} {part}": values for part, values in at.items()}

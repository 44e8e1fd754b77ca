"""The scales of a nonlinear program near a point, so that the user's units do not matter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.gradients import raw_gradients
from calo.core.loops import iterate
from calo.core.smoothing import Smoothing
from calo.numerics.curvature import dot
from calo.numerics.program import NonlinearProgram
from calo.numerics.termination import Bounds, within

_NUDGE = 0.02  # Of a unit. It is long enough to show a slope where the gradient happens to be 0.
# Directions to nudge in. Many margins take more, or some would seem flat by chance.
_FEW_DIRECTIONS, _MANY_DIRECTIONS, _MANY_MARGINS = 4, 8, 32
_MATTERS = 0.1  # A variable's size is its unit if it moves the functions by this share.
_VANISHING = 1e-3  # The share of a margin that is then left to the bound's own tiny value.
_IDLE = 100  # An entry that needs so many units to move a margin may be stretched.
_UNITS = 1e-37, 1e37
_TINY = 1e-100
Size = Callable[[Tensor], Tensor]


class Scales(NamedTuple):
    """The scales near the point `at`.

    Args:
        unit: of each coordinate. It is a power of two, so that bounds stay exact.
        slopes: the length of each margin's gradient, in those units.
        variation: about how much the score changes as every coordinate moves by its unit.
    """

    at: Tensor
    unit: Tensor
    slopes: Tensor
    variation: Tensor


def first_units(point: Tensor, bounds: Bounds) -> Tensor:
    if not bounds:
        return torch.ones_like(point)
    span = bounds[1] - bounds[0]
    return torch.where((span > 0) & (span < torch.inf), span, 1)


def sizes(point: Tensor, bounds: Bounds) -> Tensor:
    """How far each coordinate is from 0, or from the bound that is nearest to 0."""
    return (point - within(torch.zeros_like(point), bounds)).abs()


def scales_at(
    program: NonlinearProgram,
    point: Tensor,
    before: Tensor,
    size_at: Size,
    smoothing: Smoothing,
    stretch: Tensor,
) -> tuple[Scales, Tensor]:
    """The scales, given the units `before`; and the score's size, as `size_at` takes it.

    A variable's unit is its own size. If that is too small to matter, as at 0, it is the length
    over which the functions change by their own sizes. An entry to which they are far more
    sensitive than that has a smaller unit. In the rows to `stretch`, an entry on its bound to
    which the margins are far less sensitive has a greater one.
    """
    bounds = program.bounds()
    own, (parts, size) = sizes(point, bounds), _relative(program, point, size_at, smoothing)
    # A function whose terms all vanish on a bound, as a total power or p ≤ 0 does, shows no scale.
    parts = torch.where((own == 0) & ((parts * point).abs() > _VANISHING), 0, parts)
    gradient = parts.sum(0)
    pieces = (one.split(list(program.widths), 1) for one in (own, gradient, before))
    shared = torch.cat([_shared(point.shape[1], *run) for run in zip(*pieces, strict=True)], 1)
    unit = shared.minimum(own.maximum(1 / gradient.abs()))
    if program.equal is not None:
        length = (1 / parts[1].abs()).minimum(first_units(point, bounds))
        idle = (own == 0) & (parts[1] != 0) & (length > _IDLE * unit) & stretch[:, None]
        unit = torch.where(idle, length, unit)
    if bounds:
        unit = torch.where(bounds[1] > bounds[0], unit.minimum(bounds[1] - bounds[0]), 1)
    # Rounding to float32 makes the power exact, and is far quicker in C than `pow`.
    unit = (unit.clamp(*_UNITS).log2().round() * math.log(2)).exp().float().double()
    if program.equal is None:
        return Scales(
            point, unit, torch.ones_like(size)[:, None], size * dot(gradient.abs(), unit)
        ), size
    slopes = _slopes(program, point, unit)
    usable = torch.where((slopes > _TINY) & (slopes < 1 / _TINY), slopes, 1)
    return Scales(point, unit, usable[:, 1:], slopes[:, 0] * point.shape[1] ** 0.5), size


def _shared(coordinates: int, own: Tensor, gradient: Tensor, before: Tensor) -> Tensor:
    size, slope = (one.square().mean(-1, keepdim=True).sqrt() for one in (own, gradient))
    length = before.amax(-1, keepdim=True).minimum(1 / slope)
    matters = size * slope * coordinates > _MATTERS
    return torch.where(matters, size, size.maximum(length)).expand_as(own)


def _relative(
    program: NonlinearProgram, point: Tensor, size_at: Size, smoothing: Smoothing
) -> tuple[Tensor, Tensor]:
    """The gradients of the score and of all margins together, stacked; and the score's size.

    Each function counts as a share of its own size.
    """
    terms = None if program.equal is None else _slopes(program, point, point.abs())[:, 1:]
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        score, margin, _ = program.evaluate(point, smoothing)
        totals = [score.double() / (size := size_at(score.detach().double()))]
        if margin is not None and terms is not None:
            terms = terms.maximum(margin.detach().abs())
            weights = _pattern(torch.zeros_like(size), terms.shape[1]) / terms
            totals.append(dot(torch.where(terms > _TINY, weights, 0), margin))
        parts = [raw_gradients(total.sum(), [point])[0] for total in totals]
    return torch.stack(parts).nan_to_num(0, 0, 0), size


def _slopes(program: NonlinearProgram, point: Tensor, lengths: Tensor) -> Tensor:
    """About the lengths of the score's and the margins' gradients, from nudges of the point."""
    assert program.equal is not None
    turns = _MANY_DIRECTIONS if len(program.equal) > _MANY_MARGINS else _FEW_DIRECTIONS

    def nudged(given: tuple, state: tuple[Tensor, ...]) -> tuple[tuple, Tensor]:
        (program, point, lengths), (turn, here, squares) = given, state
        move, bounds = _NUDGE * lengths * _pattern(turn, point.shape[1]), program.bounds()
        if bounds:
            move = torch.where(within(point + move, bounds) == point + move, move, -move)
        score, margin, _ = program.evaluate(within(point + move * (turn > 0)[:, None], bounds))
        found = torch.cat([score.double()[:, None], margin], 1)
        here = torch.where((turn > 0)[:, None], here, found)
        change = (found - here).nan_to_num(0, 0, 0)
        return (turn + 1, here, squares + change * change), turn < turns

    zeros = point.new_zeros(len(point), 1 + len(program.equal))
    first = zeros[:, 0], zeros, zeros
    squares = iterate(nudged, (program, point, lengths), first, zeros[:, 0] == 0, turns + 1)[2]
    return (squares / turns).sqrt() / _NUDGE


def _pattern(turn: Tensor, width: int) -> Tensor:
    """Numbers with a mean square of 1, so uneven that terms rarely cancel in several turns."""
    index = torch.arange(1, width + 1, dtype=torch.float64)
    return 2**0.5 * (index * (index + 3) * (1 + 1.3 * turn[:, None])).sin()

"""Finding a beam's channel, with no hint from the user.

The graph says which tensors are linear in the beam, which add a noise, and which take a min. Their
values at made-up sites then say which entry is which row times which column.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from calo.analysis.probes import made_up, tied_indices
from calo.analysis.taps import RESULT, Call, calls_of
from calo.beams.channel import FAINT, by_gradients, read_channel, read_filters
from calo.beams.layout import (
    BeamLayout,
    Form,
    Levels,
    Matrix,
    Product,
    Tap,
    flat,
    function_of,
    sensitivities,
    summed,
    tapped,
)
from calo.constraints.caps import find_caps
from calo.core.batch import count
from calo.core.kinks import Blurred
from calo.core.problem import Problem
from calo.core.sizes import Sizes
from calo.core.state import seeded_logits
from calo.core.variable import Variable, squared

_SAME = 1e-4  # Leaves room for float32.
_LOW_SNR = 1e-3  # There a column's own rows outweigh all interference.
_SERVED = 0.02  # Of the row that a column gains most from.
_BLUR = 100.0  # So wide that every piece of a min has a gradient.


class NoChannel(Exception):
    """The variable is not steered by rows of a channel."""


def beam_names(problem: Problem, sizes: Sizes) -> list[str]:
    """The variables that could be beams, the largest first."""
    beams = [v for v in problem.variables if type(v).even_power is not Variable.even_power]
    return [v.name for v in sorted(beams, key=lambda v: -v.logits(sizes))]


def discover(problem: Problem, name: str, sizes: Sizes, form: Form | None = None) -> BeamLayout:
    """With the `form` that other sizes have shown, axes of length 1 are no riddle.

    Raises:
        NoChannel, Untraceable: or whatever the problem's functions raise at made-up sites.
    """
    return _Discovery(problem, name, sizes).layout(form)


class _Discovery:
    def __init__(self, problem: Problem, name: str, sizes: Sizes) -> None:
        self.problem, self.name, self.beams = problem, name, beam_names(problem, sizes)
        self.site, self.values = made_up(problem, sizes)
        self.beam = torch.view_as_complex(seeded_logits(*self.values[name].shape, 2, seed=5))
        self.shape = self.beam.shape[1:]
        self.calls: list[list[Call]] = [
            calls_of(function_of(problem, number), self.site, self.values, [name])
            for number in range(1 + len(problem.constraints))
        ]

    def layout(self, given: Form | None) -> BeamLayout:
        taps, ties = self._products(given)
        form, rows, columns = self._labels(taps, ties, given)
        groups, antennas, width = form.lengths(self.shape)
        height = (int(rows.max()) + 1) // groups
        caps = find_caps(self.problem, self.site, self.values, self.beams)
        seen = {self.problem.constraints[tap.function - 1] for tap in taps if tap.function}
        own = [(cap, cap.constraint not in seen) for cap in caps if self.name in cap.ties]
        layout = BeamLayout(self.name, form, self._moving(taps), own)
        layout = self._with_noises(self._reading(layout, taps, rows, columns))

        channel = read_channel(self.problem, layout, self.site, self.values)
        gain = (squared(channel.filters).sum(2) / channel.noise).flatten(1).amax(1)
        quiet = (_LOW_SNR / gain).sqrt().reshape(-1, *[1] * len(self.shape)) * self.beam
        pairs = torch.where(rows < 0, -1, rows * width + columns % width)
        by_function = self._served(taps, quiet, pairs, (groups, height, width))
        served = by_function.any(0)
        single = bool((served.sum(1) == 1).all() and (served.sum(2) <= 1).all())
        if given is None:
            # A column that serves as many rows as there are antennas may point anywhere.
            if not served.any(1).all() or (served.all() and not single and height >= antennas):
                raise NoChannel
            form = replace(form, combined=not single, scaled=channel.room.shape[2] > 1)
        if form.combined:
            served = (served | ~served.any(1, True)).double()
            return self._with_shortcuts(layout._replace(form=form, served=served))
        if not single:
            raise NoChannel
        place = (
            torch.where(served.any(2), served.double().argmax(2), width)
            .argsort(dim=1, stable=True)
            .argsort(1)
        )
        rows = torch.where(
            rows < 0, -1, (place + height * torch.arange(groups)[:, None]).flatten()[rows]
        )
        layout = self._reading(layout._replace(form=form), taps, rows, columns)
        levels = self._levels(
            taps, quiet, rows, by_function.flatten(1).any(1), (groups, height, width)
        )
        return _for_any_size(self._with_shortcuts(layout._replace(levels=levels)))

    def _entries(self, taps: list[Tap], beam: Tensor) -> Tensor:
        """As complex multiples of the beam, also where a tap is a real part, or a conjugate."""

        def real(beam: Tensor) -> Tensor:
            tensors = tapped(self.problem, self.site, self.values | {self.name: beam}, taps)
            return flat(taps, [one.real.double() for one in tensors], self.site)

        offset = real(0 * beam)
        return torch.complex(real(beam) - offset, offset - real(1j * beam))

    def _located(self, taps: list[Tap]) -> dict[Tap, torch.Size]:
        """With their axes of sites, and the shape that they have at one site."""
        found, sites = {}, count(self.site)
        for tap, tensor in zip(
            taps, tapped(self.problem, self.site, self.values, taps), strict=True
        ):
            for axis in [axis for axis, n in enumerate(tensor.shape) if n % sites == 0][:1]:
                located = tap._replace(site_axis=axis)
                found[located] = located.by_site(tensor, sites).shape[1:]
        return found

    def _each_call(self) -> Iterator[tuple[int, int, Call]]:
        for function, calls in enumerate(self.calls):
            yield from ((function, number, call) for number, call in enumerate(calls))

    @cached_property
    def _linear(self) -> dict[Tap, torch.Size]:
        """The last tensors that are linear in the beam."""
        return self._located(
            [
                Tap(function, (number, place), 0)
                for function, number, call in self._each_call()
                if call.result and not call.result.linear
                for place, growth in enumerate(call.arguments)
                if growth and growth.linear
            ]
        )

    def _split(self, taps: list[Tap], entries: Tensor) -> tuple[Tensor, ...]:
        return entries.split([math.prod(self._linear[tap]) for tap in taps], -1)

    def _products(self, form: Form | None) -> tuple[list[Tap], Tensor]:
        """Those that sum over an axis; and the index that each entry is tied to, on each axis."""
        if not (taps := list(self._linear)) or not self.shape:
            raise NoChannel
        axes, entries = range(len(self.shape)), partial(self._entries, taps)
        ties = self._split(taps, torch.stack([tied_indices(entries, self.beam, a) for a in axes]))
        lone = form is not None and form.lengths(self.shape)[1] == 1
        kept = {tap: own for tap, own in zip(taps, ties, strict=True) if lone or (own == -1).any()}
        if not kept:
            raise NoChannel
        return list(kept), torch.cat([*kept.values()], 1)

    def _labels(
        self, taps: list[Tap], ties: Tensor, form: Form | None
    ) -> tuple[Form, Tensor, Tensor]:
        """The form, and each entry's row and column."""
        axes, live = range(len(self.shape)), (ties != -2).all(0)
        antennas = form.antennas if form else [a for a in axes if (ties[a] == -1).any()]
        others = [axis for axis in axes if axis not in antennas]
        # With one vector in every column, two entries have one row if two vectors give one ratio.
        vector = self.beam[(slice(None), *(slice(1 if a in others else None) for a in axes))]
        one, other = (
            self._entries(taps, v.expand_as(self.beam)) for v in (vector, vector.roll(1, 0))
        )
        ratios, ties = (one / other)[:, live], ties[:, live].numpy()
        if (ties[others] < 0).any() or not ratios.isfinite().all():
            raise NoChannel
        kinds = _clusters(ratios.abs().log().numpy())
        shared = [a for a in others if len(np.unique([kinds, ties[a]], axis=1).T) > kinds.max() + 1]
        form = form or Form(antennas, shared, False, False)
        groups, _, width = form.lengths(self.shape)

        def index(axes: list[int]) -> np.ndarray:
            lengths = [self.shape[axis] for axis in axes]
            return np.ravel_multi_index(ties[axes], lengths) if axes else np.zeros_like(kinds)

        group = index([axis for axis in others if axis not in form.columns])
        keys = group * len(kinds) + np.unique(kinds, return_index=True)[1][kinds]
        distinct, row = np.unique(keys, return_inverse=True)
        if np.ptp(np.bincount(distinct // len(kinds), minlength=groups)):
            raise NoChannel
        rows, columns = torch.full((2, len(live)), -1)
        rows[live], columns[live] = (
            torch.from_numpy(row),
            torch.from_numpy(group * width + index(form.columns)),
        )
        return form, rows, columns

    def _reading(
        self, layout: BeamLayout, taps: list[Tap], rows: Tensor, columns: Tensor
    ) -> BeamLayout:
        """Each row is read from one of its entries, in a column that is still free."""
        groups, _, width = layout.form.lengths(self.shape)
        source, passes = np.zeros(int(rows.max()) + 1, int), torch.full_like(rows, -1)
        sizes = torch.cat(
            [torch.full_like(part, len(part)) for part in self._split(taps, rows)]
        ).numpy()
        loads, column_of = np.zeros(groups * width, int), columns.numpy()
        for row in range(len(source)):
            entries = np.flatnonzero(rows.numpy() == row)
            own = column_of[entries]
            entry = entries[np.lexsort((own, -sizes[entries], loads[own]))[0]]
            passes[entry] = int(load := loads[column_of[entry]])
            source[row] = load * width + column_of[entry] % width
            loads[column_of[entry]] += 1
        parts = zip(taps, *(self._split(taps, one) for one in (rows, columns, passes)), strict=True)
        products = [
            Product(tap, *(one.reshape(self._linear[tap]) for one in own)) for tap, *own in parts
        ]
        return layout._replace(
            products=products, source=torch.from_numpy(source).reshape(groups, -1)
        )

    def _moving(self, taps: list[Tap]) -> list[str]:
        def moves(name: str) -> bool:
            for number in {tap.function for tap in taps}:
                calls = calls_of(function_of(self.problem, number), self.site, self.values, [name])
                places = (tap.place for tap in taps if tap.function == number)
                if any(calls[call].arguments[place] for call, place in places):
                    return True
            return False

        return [name for name in self.values if name != self.name and moves(name)]

    def _with_noises(self, layout: BeamLayout) -> BeamLayout:
        """Of the tensors that grow from a constant, those that give further rows a noise."""

        def grows(growth: tuple | None) -> bool:
            return growth is not None and not growth[0] and growth[1] == 0 and growth[2] > 0

        first = [
            Tap(function, (number, RESULT), 0)
            for function, number, call in self._each_call()
            if grows(call.result)
            and not any(map(grows, call.arguments))
            and any(
                one.tap.function == function and one.tap.place[0] <= number
                for one in layout.products
            )
        ]
        known = torch.tensor(False)
        for tap in self._located(first):
            read = partial(
                by_gradients, self.problem, layout._replace(noises=[tap]), self.site, self.values
            )
            one, other = (read(amplitude)[1] for amplitude in (FAINT, FAINT / 2))
            assert one is not None and other is not None
            steady = ((one - other).abs() < _SAME * one).any(0)
            if (steady & ~known).any():
                layout, known = layout._replace(noises=[*layout.noises, tap]), known | steady
        return layout

    def _with_shortcuts(self, layout: BeamLayout) -> BeamLayout:
        filters, noise, _ = read_channel(self.problem, layout, self.site, self.values)
        if layout.noises and noise.max() < (1 + _SAME) * noise.min():
            # Rounded, so that it is the same number at every size.
            layout = layout._replace(noises=(), noise=float(f"{noise.mean():.6g}"))
        tap, *_ = (one.tap for one in layout.products if (one.passes >= 0).any())
        factors = [
            Tap(tap.function, (number, place), 0)
            for number, call in enumerate(self.calls[tap.function][: tap.place[0]])
            if call.result and call.result.linear
            for place, growth in enumerate(call.arguments)
            if growth is None
        ]
        for factor, shape in self._located(factors).items():
            if math.prod(shape) != filters[0].numel():
                continue
            for way in itertools.product(itertools.permutations(range(len(shape))), (False, True)):
                tried = layout._replace(matrix=Matrix(factor, *way))
                found = read_filters(self.problem, tried, self.site, self.values)
                if found.dtype == filters.dtype and torch.allclose(found, filters, 1e-9, 0):
                    return tried
        return layout

    def _slopes(
        self, taps: list[Tap], beam: Tensor, of: Tap, weights: Tensor | float = 1.0
    ) -> Tensor:
        """The sensitivity of each entry of all products, for a weighted sum of another tensor."""
        own = [tap for tap in taps if tap.function == of.function and tap.place[0] <= of.place[0]]
        parts = {
            t: torch.zeros(count(self.site), math.prod(self._linear[t]), dtype=torch.float64)
            for t in taps
        }
        if own:
            with torch.enable_grad():
                values = self.values | {self.name: beam.detach().requires_grad_()}
                with Blurred(_BLUR):
                    *tensors, result = tapped(self.problem, self.site, values, [*own, of])
                total = (flat([of], [result], self.site) * weights).sum()
            for tap, slope in zip(
                own, sensitivities(total, tensors) if total.requires_grad else (), strict=False
            ):
                parts[tap] = flat([tap], [slope], self.site).double().nan_to_num(0, 0, 0)
        return torch.cat([*parts.values()], 1)

    def _result(self, function: int) -> Tap:
        return Tap(function, (len(self.calls[function]) - 1, 0), 0)

    def _served(
        self, taps: list[Tap], beam: Tensor, pairs: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        """For each function, a mask of the rows in which it wants each column to be stronger."""
        ways = [1] + [
            (c.at_least is not None) - (c.at_most is not None) for c in self.problem.constraints
        ]
        found = []
        for function, way in enumerate(ways):
            slopes = way * self._slopes(taps, beam, self._result(function))
            slopes = summed(slopes, pairs, math.prod(shape)).reshape(-1, *shape)
            shares = (slopes.relu() / slopes.abs().amax(2, keepdim=True)).nan_to_num(0)
            found.append(shares.mean(0) > _SERVED)
        return torch.stack(found)

    def _levels(
        self, taps: list[Tap], beam: Tensor, rows: Tensor, wants: Tensor, shape: tuple[int, ...]
    ) -> Levels | None:
        """The first constraint, or else min, that has an entry for each column."""
        groups, height, width = shape
        goals = {
            self._result(n): "floors" if wants[0] else "least"
            for n in range(1, len(wants))
            if wants[n]
        }
        goals |= {
            Tap(0, (number, 0), 0): "equal"
            for number, call in enumerate(self.calls[0])
            if call.name in ("amin", "min", "amax", "max")
            and call.result
            and len(call.arguments) == 1
        }
        length = groups * width
        for tap, lengths in self._located(list(goals)).items():
            if math.prod(lengths) != length:
                continue
            plain, weighted = (
                summed(self._slopes(taps, beam, tap, weights), rows, groups * height)
                for weights in (1.0, torch.arange(length) + 1.0)
            )
            level = ((weighted * plain).sum(0) / plain.square().sum(0)).nan_to_num(0).round()
            order = (level.long() - 1).reshape(groups, height)[:, :width].flatten()
            alone = ((weighted - level * plain).abs() <= _SAME * weighted.abs().amax(0)).all()
            if alone and torch.equal(order.sort().values, torch.arange(length)):
                receivers = torch.where(level > 0, order.argsort()[level.long() - 1], -1)
                growth = self.calls[tap.function][tap.place[0]].arguments[0]
                assert growth is not None
                degree = 0 if growth.far_out < 0 else growth.far_out
                return Levels(tap, goals[tap._replace(site_axis=0)], degree, order, receivers)
        return None


def _clusters(features: np.ndarray) -> np.ndarray:
    """A number for each column, the same for those that agree in every row."""
    labels = np.zeros(features.shape[1], int)
    for feature in features[:4]:
        order = np.lexsort((feature, labels))
        new = (np.diff(labels[order]) != 0) | (np.diff(feature[order]) > _SAME * 10)
        labels[order] = np.concatenate([[0], np.cumsum(new)])
    return labels


def _for_any_size(layout: BeamLayout) -> BeamLayout:
    """With axes in the place of labels, if the channel is square and all is in order."""
    levels, source = layout.levels, layout.source
    assert source is not None
    orders = [source[0], *([levels.columns, levels.receivers] if levels else [])]
    read = [one for one in layout.products if (one.passes >= 0).any()]
    if len(source) > 1 or len(read) > 1 or read[0].passes.max() > 0:
        return layout
    if not all(torch.equal(one, torch.arange(len(one))) for one in orders):
        return layout
    products = []
    for product in layout.products:
        shape = product.passes.shape
        ways = (
            product._replace(rows=r, columns=c)
            for r, c in itertools.product(range(len(shape)), repeat=2)
        )
        fitting = [w for w in ways if all(map(torch.equal, w.labels(shape), product.labels(shape)))]
        if not fitting:
            return layout
        products.append(
            fitting[0]._replace(passes=None if product is read[0] else torch.tensor(-1))
        )
    return layout._replace(
        products=products,
        source=None,
        levels=levels and levels._replace(columns=None, receivers=None),
    )

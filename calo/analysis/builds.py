"""The check that machine code computes a problem's own functions, in value and in gradient."""

from functools import partial

import torch
from torch import Tensor

from calo.core.amounts import evaluate
from calo.core.batch import Batch, count, repeat, take
from calo.core.constraint import values_of
from calo.core.errors import CaloError
from calo.core.gradients import raw_gradients
from calo.core.loops import REFUSALS, each_leaf, rows_of, where_defined
from calo.core.problem import Problem, space_at
from calo.core.ranking import score
from calo.core.state import seeded_logits
from calo.graph.c.build import FAST, Command
from calo.graph.c.machine import Machine

_MOST_SITES = 16
# Of the logits: near the middle, near the bounds, and so low that a noise of 1e-13 W shows.
_SPREADS, _SHIFTS = (1, 1, 5, 1), (0, 0, 0, -14)
# For float64 and for float32: the share by which two results may differ, and the share by which
# inputs are shaken to see what rounding can do.
_SAME, _ROUNDING = (1e-7, 1e-4), (1e-13, 1e-6)
_SHAKES, _FACTOR = 4, 10
_VAST = 1e6  # Times a usual result.
_PHASES = (
    " If it depends on the phase of an eigenvector or a singular vector, which is arbitrary, make "
    "those vectors a parameter."
)

Point = tuple[Batch, Batch, Tensor]  # Sites, allocations, and the logits that they came from.


class Mismatch(CaloError):
    """A build or an export computes something else than torch does."""


def require_same_functions(
    problem: Problem, site: Batch, choices: tuple[Command, ...] = FAST
) -> None:
    """Compile the objective, the constraints, their gradients and the limits, and try them here.

    Raises:
        Mismatch: with the name of the first that differs from torch by more than rounding can.
        Untraceable: if one has no graph.
    """
    site = take(site, torch.linspace(0, count(site) - 1, min(count(site), _MOST_SITES)).long())
    point = _scattered(problem, site)
    machine = Machine(partial(_results, problem), point, choices)
    parts = where_defined(lambda rows: _results(problem, *rows_of(point, rows)), len(point[2]))
    for rows, expected in parts:
        some = rows_of(point, rows)
        found = machine(some)
        allowed = {k: _SAME[machine.has_float32] * _size(k, v) for k, v in expected.items()}
        if not _differences(found, expected, allowed):
            continue
        spread = _rounding(problem, some, expected, _ROUNDING[machine.has_float32])
        allowed = {name: allowed[name] + _FACTOR * spread[name] for name in allowed}
        for name, values in expected.items():
            size = values.abs().nan_to_num(0, 0, 0)
            # Of 1 / an eigenvalue that should be 0, rounding leaves no digit.
            noise = (size > _VAST * size.amax(1).quantile(0.25)) & (spread[name] > size / 2)
            allowed[name] = torch.where(noise, torch.inf, allowed[name])
        for name, wrong in _differences(found, expected, allowed).items():
            ours, theirs = (one[name][wrong][0].item() for one in (found, expected))
            raise Mismatch(
                f"The machine code disagrees with torch on the {name}: at a test point it has "
                f"{ours:.9g}, and torch has {theirs:.9g}.{_PHASES * machine.has_spectra}"
            )


@torch.no_grad()
def _scattered(problem: Problem, site: Batch) -> Point:
    """Four allocations at each site. In all but the first, discrete variables are relaxed."""
    sites, site = count(site), repeat(site, len(_SPREADS))
    space = space_at(problem, site)
    spread, shift = (
        torch.tensor(one).repeat_interleave(sites)[:, None] for one in (_SPREADS, _SHIFTS)
    )
    logits = seeded_logits(count(site), space.width, seed=5) * spread + shift
    whole, relaxed = space.decode(logits), space.decode(logits, relaxed=True)
    return site, {k: torch.cat([whole[k][:sites], v[sites:]]) for k, v in relaxed.items()}, logits


@torch.enable_grad()
def _results(problem: Problem, site: Batch, values: Batch, logits: Tensor) -> Batch:
    """All that is compared, by its name in a message, each of shape (sites, entries)."""
    sites, values = count(site), {k: v.detach().requires_grad_() for k, v in values.items()}
    found, functions = {}, {"objective": score(problem, site, values)}
    for one in problem.constraints:
        what = f"constraint {one.name!r}"
        functions[what] = values_of(one, site, values)
        for kind in ("at_least", "at_most", "equals"):
            if callable(bound := getattr(one, kind)):
                found[f"{kind} of {what}"] = evaluate(kind, bound, site, functions[what].shape[1:])
    found |= functions
    for what, value in functions.items():
        flat = value.reshape(sites, -1)
        total = (flat * (1 + seeded_logits(flat.shape[1]).abs())).sum()
        for name, gradient in zip(values, raw_gradients(total, [*values.values()]), strict=True):
            found[f"gradient of the {what} by {name!r}"] = gradient
    for name, value in space_at(problem, site).decode(logits, relaxed=True).items():
        found[f"limits of {name!r}"] = value
    parts = {
        k: torch.stack([v.real, v.imag], -1) if v.is_complex() else v for k, v in found.items()
    }
    return {k: v.detach().double().reshape(len(v), -1).expand(sites, -1) for k, v in parts.items()}


def _size(name: str, values: Tensor) -> Tensor:
    """Each entry's size. One that is about 0 still has the rounding of its neighbours."""
    size = values.abs().nan_to_num(0, 0, 0)
    neighbours = (
        size.amax(-1, True) if name.startswith(("gradient", "limits")) else size.median(0)[0]
    )
    return size + 1e-5 * neighbours + 1e-290


def _differences(found: Batch, expected: Batch, allowed: Batch) -> Batch:
    """Masks of the entries that differ. A gradient that is not finite in torch may be anything."""
    masks = {}
    for name, theirs in expected.items():
        far = ~((found[name] - theirs).abs() <= allowed[name])
        invented = found[name].isfinite() & allowed[name].isfinite() & ("gradient" not in name)
        masks[name] = torch.where(theirs.isfinite(), far & allowed[name].isfinite(), invented)
    return {name: mask for name, mask in masks.items() if mask.any()}


def _rounding(problem: Problem, point: Point, expected: Batch, share: float) -> Batch:
    """How far torch's results move when its inputs are shaken by this share.

    A site's values count by the lesser of two opposite moves, so that a jump excuses nothing.
    """
    site, values, logits = point
    spread = {name: torch.zeros_like(one) for name, one in expected.items()}

    def shaken(seed: int, way: int, one: Tensor) -> Tensor:
        return one * (1 + way * share * seeded_logits(*one.shape, seed=seed))

    def moves(*moved: Batch | Tensor) -> Batch:
        try:
            found = _results(problem, *moved)  # type: ignore[arg-type]
        except REFUSALS:
            found = expected
        steady = {k: ~(found[k].isfinite() | v.isfinite()) for k, v in expected.items()}
        far = {
            k: (found[k] - v).abs().nan_to_num(torch.inf, torch.inf) for k, v in expected.items()
        }
        return {name: torch.where(steady[name], 0, far[name]) for name in expected}

    for seed in range(_SHAKES):
        own = moves(site, *each_leaf(partial(shaken, seed, 1), (values, logits)))
        up, down = (
            moves(each_leaf(partial(shaken, seed, w), site), values, logits) for w in (1, -1)
        )
        spread = {k: v.maximum(own[k]).maximum(up[k].minimum(down[k])) for k, v in spread.items()}
    return spread

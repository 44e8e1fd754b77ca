"""Proofs that no allocation meets the constraints: the problem's own, or a linear program's."""

import math

import numpy as np
import torch
from torch import Tensor

from calo.constraints.linear import is_linear, polytope
from calo.core.batch import Batch, count, slices, take
from calo.core.constraint import Margins
from calo.core.errors import CaloError
from calo.core.problem import Problem, space_at
from calo.core.variable import TOLERANCE

_VALUES_AT_ONCE = 30_000
_ROUNDING = 1e-12


def declared_impossible(problem: Problem, site: Batch) -> Tensor:
    if problem.impossible is None:
        return torch.zeros(count(site), dtype=torch.bool)
    mask = torch.as_tensor(problem.impossible(site))
    if mask.dtype != torch.bool or mask.shape != (count(site),):
        raise CaloError(
            f"impossible must return one true or false for each site, not {mask.dtype} of "
            f"shape {tuple(mask.shape)}."
        )
    return mask


def shown_impossible(problem: Problem, site: Batch) -> Tensor:
    """Where the linear constraints cannot hold, even with discrete variables relaxed."""
    first = take(site, slice(1))
    space = space_at(problem, first)
    linear = [one for one in problem.constraints if is_linear(one, space, first)]
    if not linear or all(variable.complex for variable in problem.variables):
        return torch.zeros(count(site), dtype=torch.bool)
    each = space.width * len(Margins.of(linear, space, first).equal)
    found = []
    for rows in slices(count(site), max(1, _VALUES_AT_ONCE // each)):
        some = take(site, rows)
        margins = Margins.of(linear, space_at(problem, some), some)
        found.append(_contradictory(*_inequalities(problem, margins)))
    return torch.from_numpy(np.concatenate(found))


def _inequalities(problem: Problem, margins: Margins) -> tuple[np.ndarray, ...]:
    """Each site's slopes @ x + offset >= 0 with its tolerance, and the bounds of x."""
    space, entries = space_at(problem, margins.site), len(margins.equal)
    real = [variable for variable in problem.variables if not variable.complex]
    shapes = space.shapes(entries * space.sites)
    zeros = {
        v.name: torch.zeros(shapes[v.name], dtype=torch.complex128 if v.complex else torch.float64)
        for v in problem.variables
    }
    with torch.enable_grad():
        inputs = [zeros[variable.name].requires_grad_() for variable in real]
        values = margins.repeat(entries).values(zeros).view(entries, -1, entries)
        own = values.diagonal(0, 0, 2).sum() + 0 * sum(x.sum() for x in inputs)
        parts = torch.autograd.grad(own, inputs)
    slopes = torch.cat([part.reshape(entries, space.sites, -1) for part in parts], -1).transpose(
        0, 1
    )
    slopes = slopes * margins.weight[..., None]
    offset = (values[0].detach() - margins.bound) * margins.weight
    box = polytope(space, real)
    sums, size = box.sums.expand(space.sites, -1, -1), box.most.abs().clamp(min=1e-100)
    slopes = torch.cat(
        [slopes, -slopes[:, margins.equal], sums / size[..., None], -sums / size[..., None]], 1
    )
    offset = torch.cat([offset, -offset[:, margins.equal], -box.least / size, box.most / size], 1)
    usable = offset.isfinite() & slopes.isfinite().all(-1)
    slopes, offset = torch.where(usable[..., None], slopes, 0), torch.where(usable, offset, 1)
    return slopes.numpy(), offset.numpy() + TOLERANCE, box.low.numpy(), box.high.numpy()


@np.errstate(all="ignore")
def _contradictory(
    slopes: np.ndarray, offset: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """By Farkas' lemma. The program only suggests the weights; the check is our own."""
    from scipy import optimize, sparse

    sites, rows, entries = slopes.shape
    unit = np.where(np.isfinite(high - low) & (high > low), high - low, 1 / abs(slopes).max(1))
    unit = np.where(np.isfinite(unit), unit, 1)
    slopes, low, high = slopes * unit[:, None], low / unit, high / unit
    size = np.maximum(np.sqrt(abs(slopes).max(-1)), 1)
    slopes, offset = slopes / size[..., None], offset / size
    # All sites in one program, each with a shortfall of its own to minimise.
    blocks = -np.concatenate([slopes, np.ones((sites, rows, 1))], -1)
    bounds = np.stack([np.c_[low, np.zeros(sites)], np.c_[high, np.full(sites, math.inf)]], -1)
    result = optimize.linprog(
        np.tile(np.arange(entries + 1) == entries, sites),
        sparse.bsr_array((blocks, np.arange(sites), np.arange(sites + 1))).tocsr(),
        offset.ravel(),
        bounds=bounds.reshape(-1, 2),
    )
    if not result.success:
        return np.zeros(sites, bool)
    weights = np.maximum(-result.ineqlin.marginals.reshape(sites, rows), 0)
    slope, noise = (np.einsum("sr,sre->se", weights, s) for s in (slopes, abs(slopes)))
    end = np.where(slope > 0, high, low)
    cancelled = ~np.isfinite(end) & (abs(slope) <= _ROUNDING * noise)
    terms = np.c_[np.where(cancelled, 0, slope * end), weights * offset]
    return terms.sum(1) < -_ROUNDING * abs(terms).sum(1)

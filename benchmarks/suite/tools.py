"""Mathematics that several truths and experts share, in NumPy and SciPy alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.suite.case import Array, Arrays


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def normal(rng: np.random.Generator, *shape: int) -> Array:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def sites_last(values: Array) -> Array:
    """NumPy is quickest along a long last axis."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def sinr(h: Any, beams: Any, noise: Any = 1.0) -> Any:
    received = abs(h @ beams) ** 2
    signal = received.diagonal(0, -2, -1)
    return signal / (received.sum(-1) - signal + noise)


def link_rates(gain: Array, p: Array) -> Array:
    signal = gain.diagonal(0, -2, -1) * p
    return np.log2(1 + signal / ((gain * p[..., None, :]).sum(-1) - signal + 1))


def water_filled(floors: Array, total: Any) -> Array:
    """The powers above these floors, along the last axis."""
    rising, used = np.sort(floors), np.arange(1, floors.shape[-1] + 1)
    level = ((np.asarray(total)[..., None] + rising.cumsum(-1)) / used).min(-1, keepdims=True)
    return np.maximum(level - floors, 0)


def slsqp(
    cost: Callable, start: Array, tolerance: float = 1e-12, steps: int = 500, **options: Any
) -> Array:
    """`cost` also gives its gradient."""
    settings = {"maxiter": steps, "ftol": tolerance}
    found = scipy.optimize.minimize(
        cost, start, jac=True, method="SLSQP", options=settings, **options
    )
    return found.x


def evolved(
    value: Callable[[Array], Array], shape: tuple[int, int, int], generations: int, runs: int = 1
) -> Array:
    """Each site's best point of the unit cube, by differential evolution (Storn and Price, 1997).

    Args:
        value: from points (coordinates, population, sites) to what is maximised.
    """
    rng, (_, population, sites), ends = np.random.default_rng(0), shape, []
    for _ in range(runs):
        values = value(points := rng.random(shape))
        for _ in range(generations):
            a, b, c = (points[:, rng.permutation(population)] for _ in range(3))
            tried = (a + rng.uniform(0.4, 0.9) * (b - c)).clip(0, 1)
            tried = np.where(rng.random(shape) < 0.9, tried, points)
            better = (found := value(tried)) >= values
            points, values = np.where(better, tried, points), np.where(better, found, values)
        ends.append(points[:, values.argmax(0), np.arange(sites)])
    best = np.stack(ends, 1)
    return best[:, value(best).argmax(0), np.arange(sites)][:, None]


def site_by_site(solve: Callable[..., Arrays], sites: Arrays, *effort: Any) -> Arrays:
    """The results of a method that takes one site, with the sites first."""
    each = (dict(zip(sites, one, strict=True)) for one in zip(*sites.values(), strict=True))
    found = [solve(site, *effort) for site in each]
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def bisected(is_enough: Callable[[Array], Array], low: Any, high: Any, steps: int = 60) -> Array:
    """For each entry, a positive number just above the least that is enough."""
    for _ in range(steps):
        middle = np.sqrt(low * high)
        enough = is_enough(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def lbfgs(cost: Callable, start: Array, steps: int, *arguments: Any) -> Array:
    """`cost` also gives its gradient."""
    options = {"maxiter": steps, "maxfun": 3 * steps, "ftol": 1e-11, "gtol": 1e-9}
    return scipy.optimize.minimize(cost, start, arguments, "L-BFGS-B", True, options=options).x

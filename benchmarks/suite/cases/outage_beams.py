"""An answer is feasible if no user fails in over 5.1% of 400,000 draws of the suite's own."""

from functools import lru_cache

import numpy as np
from scipy.special import expit, ndtri

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.cases.least_power import NOISE_W, duality
from benchmarks.suite.tools import adjoint, normal, slsqp, squared

NOISE, TARGET, DEVIATION, OUTAGE = 0.1, 10.0, 0.07, 0.05
_SLACK = 0.001  # Three standard errors of the check.


def outages(site: Arrays, beams: Array) -> Array:
    errors = DEVIATION * normal(np.random.default_rng(1), 400_000, *site["guess"].shape[1:])
    rows = errors.transpose(1, 0, 2).copy()  # One product for each user is quickest.
    found = []
    for h, w in zip(site["guess"], beams, strict=True):
        received = squared((rows + h[:, None]) @ w)
        signal = received.diagonal(0, 0, 2).T
        found.append((~(signal >= TARGET * (received.sum(2) - signal + NOISE))).mean(1))
    return np.array(found)


def power(site: Arrays, answer: Arrays) -> Array:
    feasible = outages(site, answer["w"]).max(1) <= OUTAGE + _SLACK
    return np.where(feasible, squared(answer["w"]).sum((1, 2)), np.nan)


def nominal(site: Arrays, target: Array) -> Array:
    """The beams of least power for these targets, as if there were no error."""
    return duality({"h": site["guess"] * np.sqrt(NOISE_W / NOISE), "target": target}, 8)["w"]


def truth(site: Arrays) -> Array:
    """SLSQP on a smoothed quantile of 40,000 draws, with a gradient derived by hand."""
    users, antennas = site["guess"].shape[1:]
    errors = DEVIATION * normal(np.random.default_rng(0), users, 40_000, antennas)
    signs = np.where(np.eye(users), 1, -TARGET)[:, None]

    def margins(x: Array, h: Array) -> tuple[Array, Array]:
        field = h @ x.view(complex).reshape(antennas, users)
        return field, (squared(field) * signs).sum(2) / (TARGET * NOISE) - 1

    def quantiles(x: Array, h: Array, width: Array) -> tuple[Array, Array]:
        field, margin = margins(x, h)
        level = np.quantile(margin, OUTAGE, axis=1)[:, None]
        for _ in range(3):  # Newton's method, for the level that the smoothed share lies below.
            below = expit((level - margin) / width)
            density = below * (1 - below)
            level -= width * ((below.mean(1) - OUTAGE) / density.mean(1))[:, None]
        weights = (density / density.sum(1, keepdims=True))[..., None]
        slopes = 2 / (TARGET * NOISE) * adjoint(h) @ (field * signs * weights)
        return level[:, 0], slopes.reshape(users, -1).view(float)

    def least_power(h: Array, start: Array) -> float:
        width = 0.04 * margins(start, h)[1].std(1, keepdims=True)
        both = lru_cache(1)(lambda x: quantiles(np.array(x), h, width))
        limit = {"fun": lambda x: both((*x,))[0], "jac": lambda x: both((*x,))[1]}
        unit = start @ start
        x = slsqp(
            lambda x: (x @ x / unit, 2 * x / unit),
            start,
            1e-5,
            60,
            constraints=limit | {"type": "ineq"},
        )
        return x @ x if both((*x,))[0].min() > -1e-3 else np.nan

    starts = moments(site, 3)["w"].reshape(len(site["guess"]), -1).view(float)
    each = zip(site["guess"], starts, strict=True)
    return np.array([least_power(guess[:, None] + errors, start) for guess, start in each])


def moments(site: Arrays, steps: int) -> Arrays:
    """The directions for no error, and powers from three moments of each user's margin.

    The margin is a quadratic form in a Gaussian. Its quantile follows Cornish and Fisher.
    """
    h, z = site["guess"], ndtri(OUTAGE - 0.002)
    beams = nominal(site, np.full(h.shape[:2], TARGET))
    signs = np.where(np.eye(h.shape[1]), 1 / TARGET, -1)
    directions = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    gains, gram = squared(h @ directions), DEVIATION**2 * adjoint(directions) @ directions
    inverse, powers = np.linalg.inv((gains + DEVIATION**2) * signs), squared(beams).sum(1)
    for _ in range(steps):
        weights = signs * powers[:, None]
        form = weights[..., None] * gram[:, None]
        linear = weights * (h @ directions).conj()
        once = (gram[:, None] @ linear[..., None])[..., 0]
        twice = form @ form
        second = twice.trace(0, 2, 3).real + 2 * (linear.conj() * once).sum(2).real
        third = 2 * (twice @ form).trace(0, 2, 3).real + 6 * (weights * squared(once)).sum(2)
        spread = -z * np.sqrt(second) - (z * z - 1) / 6 * third / second
        powers = abs((inverse @ (NOISE + spread)[..., None])[..., 0]).clip(max=1e9)
    return {"w": directions * np.sqrt(powers)[:, None]}


EXPERTS = [Method("powers by three moments", moments, [3, 6, 12, 40])]
CASE = Case("outage_beams", "SLSQP on 40,000 draws", truth, EXPERTS, 32, score=power)

"""Each answer is scored on the same draws of the suite's own, as the truth is."""

import numpy as np

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import adjoint, normal, sinr, squared

POWER, SCORING_DRAWS = 300.0, 16_384


def mean_rate(site: Arrays, answer: Arrays) -> Array:
    errors = normal(np.random.default_rng(1), SCORING_DRAWS, *site["guess"].shape[1:])
    each = zip(site["guess"], np.sqrt(site["variance"])[..., None], answer["w"], strict=True)
    return np.array([np.log2(1 + sinr(h + s * errors, w)).sum(1).mean() for h, s, w in each])


def at_power(beams: Array) -> Array:
    return beams * np.sqrt(POWER / squared(beams).sum((-2, -1), keepdims=True))


def robust_wmmse(site: Arrays, steps: int) -> Arrays:
    """WMMSE in which the error counts as noise, from regularised zero-forcing."""
    h, eye = site["guess"], np.eye(site["guess"].shape[2])
    noise = 1 + POWER * site["variance"]
    weight = gain = 1 / noise
    for step in range(steps + 1):
        weighted = adjoint(h) * (weight * squared(gain) if step else weight)[:, None]
        ridge = ((weight * squared(gain) if step else weight) * noise).sum(1) / POWER
        beams = np.linalg.solve(weighted @ h + ridge[:, None, None] * eye, adjoint(h))
        beams = at_power(beams * (weight * gain if step else weight)[:, None])
        field = h @ beams
        signal, total = field.diagonal(0, 1, 2), squared(field).sum(2) + noise
        gain, weight = signal / total, total / (total - squared(signal))
    return {"w": beams}


def truth(site: Arrays) -> Array:
    """Stochastic gradient ascent from robust WMMSE, with Adam's steps on fresh draws."""
    rng, beams = np.random.default_rng(0), robust_wmmse(site, 200)["w"]
    (sites, users, antennas), steps = site["guess"].shape, 400
    moment, power = np.zeros_like(beams), np.zeros((sites, 1, 1))
    for step in range(steps):
        errors = normal(rng, 32, 1, users, antennas) * np.sqrt(site["variance"])[..., None]
        h = site["guess"] + np.concatenate([errors, -errors])
        field = h @ beams
        total = 1 + squared(field).sum(-1, keepdims=True)
        rest = total - squared(field.diagonal(0, -2, -1))[..., None]
        slope = (adjoint(h) @ (field * (1 / total - (1 - np.eye(users)) / rest))).mean(0)
        slope -= beams * (slope * beams.conj()).real.sum((1, 2), keepdims=True) / POWER
        moment += 0.1 * (slope - moment)
        power += max(0.02, 1 / (step + 1)) * (squared(slope).mean((1, 2), keepdims=True) - power)
        beams = at_power(beams + 0.05 * (1 - step / steps) ** 2 * moment / np.sqrt(power))
    return mean_rate(site, {"w": beams})


EXPERTS = [Method("robust WMMSE", robust_wmmse, [1, 3, 10, 30, 100, 300])]
CASE = Case("estimated_channels", "stochastic ascent", truth, EXPERTS, 100, score=mean_rate)

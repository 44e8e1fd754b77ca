"""Phases are scored by WMMSE on the same draws of the suite's own, as the truth is."""

import numpy as np

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import adjoint, normal, sinr, squared

POWER = 30.0


def wmmse(h: Array, steps: int) -> Array:
    """From regularised zero-forcing."""
    eye, weight, gain = np.eye(h.shape[-2]), np.ones(h.shape[:-1]), np.ones(h.shape[:-1])
    gram = h @ adjoint(h)
    for _ in range(steps + 1):
        own = weight * squared(gain)
        ridge = own.sum(-1)[..., None, None] / POWER
        mixes = np.linalg.solve(
            own[..., None] * gram + ridge * eye, eye * (weight * gain)[..., None]
        )
        field = gram @ mixes
        scale = np.sqrt(POWER / (mixes.conj() * field).real.sum((-2, -1), keepdims=True))
        signal, total = (field * scale).diagonal(0, -2, -1), squared(field * scale).sum(-1) + 1
        gain, weight = signal / total, total / (total - squared(signal))
    return adjoint(h) @ (mixes * scale)


def faded(site: Arrays, rng: np.random.Generator, draws: int) -> tuple[Array, Array, Array]:
    """The direct path and both hops, with the draws first."""
    (_, users, elements), antennas = site["out"].shape, site["into"].shape[2]
    out = (site["out"] + normal(rng, draws, 1, users, elements)) / 40
    into = site["into"] + normal(rng, draws, 1, elements, antennas)
    return 0.3 * normal(rng, draws, 1, users, antennas), out, into


def mean_rate(
    site: Arrays, answer: Arrays, sets: int = 48, seed: int = 1, steps: int = 80
) -> Array:
    rng, rates = np.random.default_rng(seed), []
    for _ in range(sets):
        direct, out, into = faded(site, rng, 128)
        h = direct + (out * answer["phase"][:, None]) @ into
        rates.append(np.log2(1 + sinr(h, wmmse(h, steps))).sum(-1).mean(0))
    return np.mean(rates, 0)


def ascended(site: Arrays, angle: Array, steps: int, draws: int) -> Array:
    """Stochastic ascent. The beams are optimal, so their own change adds nothing to the slope."""
    rng, moment, power = np.random.default_rng(0), 0 * angle, 0 * angle[:, :1]
    for step in range(steps):
        (direct, out, into), phase = faded(site, rng, draws), np.exp(1j * angle)
        h = direct + (out * phase[:, None]) @ into
        field = h @ (beams := wmmse(h, 4))
        total = 1 + squared(field).sum(-1, keepdims=True)
        rest = total - squared(field.diagonal(0, -2, -1))[..., None]
        by_field = field * (1 / total - (1 - np.eye(h.shape[-2])) / rest)
        slope = -(phase * (out * (by_field.conj() @ (into @ beams).swapaxes(-1, -2))).sum(-2)).imag
        moment += 0.3 * ((slope := slope.mean(0)) - moment)
        power += max(0.05, 1 / (step + 1)) * ((slope**2).mean(1, keepdims=True) - power)
        angle = angle + 0.5 * (1 - step / steps) ** 2 * moment / np.sqrt(power)
    return angle


def toward(site: Arrays, user: int) -> Array:
    return -np.angle(site["out"][:, user] * site["into"][:, :, 0])


def truth(site: Arrays) -> Array:
    """From the line of sight of each user. Other draws choose among the three."""
    ends = np.exp(1j * np.stack([ascended(site, toward(site, user), 300, 16) for user in range(3)]))
    best = np.argmax([mean_rate(site, {"phase": one}, 32, seed=2, steps=8) for one in ends], 0)
    return mean_rate(site, {"phase": ends[best, np.arange(len(best))]})


def ascent(site: Arrays, effort: tuple[int, int]) -> Arrays:
    starts, steps = effort
    ends = np.exp(
        1j * np.stack([ascended(site, toward(site, k), steps, 16) for k in range(starts)])
    )
    if starts == 1:
        return {"phase": ends[0]}
    best = np.argmax([mean_rate(site, {"phase": one}, 4, seed=2, steps=4) for one in ends], 0)
    return {"phase": ends[best, np.arange(len(best))]}


EXPERTS = [Method("stochastic ascent", ascent, [(1, 20), (1, 60), (1, 200), (3, 60), (3, 200)])]
CASE = Case("two_timescales", "stochastic ascent", truth, EXPERTS, 16, score=mean_rate)

"""At the optimum, a point's power for a user is in proportion to γ times that user's weight."""

import numpy as np
from scipy.special import softmax

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import slsqp

NOISE_W, MOST_W = 10**-12.2, 0.2


def gains(site: Arrays) -> tuple[Array, Array]:
    """β and γ, for a power and a noise of 1."""
    beta = site["beta"] * (MOST_W / NOISE_W)
    return beta, beta**2 / (beta + MOST_W)


def epigraph(site: Arrays, tolerance: float) -> Arrays:
    """Over each point's amplitude, each user's log weight, and the least log SINR."""

    def solved(beta: Array, gamma: Array) -> Array:
        points, users = beta.shape

        def parts(z: Array) -> tuple[Array, Array, Array]:
            share = softmax(np.log(gamma) + z[points:-1], 1)
            return share, np.sqrt(share * gamma), z[:points] ** 2 @ beta + 1

        def room(z: Array) -> Array:
            _, paths, noise = parts(z)
            return np.log((z[:points] @ paths) ** 2 / noise) - z[-1]

        def slopes(z: Array) -> Array:
            (share, paths, noise), amplitude = parts(z), z[:points, None]
            paths = paths / (z[:points] @ paths)
            by_weight = np.eye(users) - (amplitude * paths).T @ share
            return np.c_[2 * (paths - amplitude * beta / noise).T, by_weight, -np.ones(users)]

        start, last = (
            np.r_[[0.8] * points, -np.log(gamma.sum(0)), -3],
            np.eye(points + users + 1)[-1],
        )
        bounds = [(1e-9, 1)] * points + [(None, None)] * (users + 1)
        limit = {"type": "ineq", "fun": room, "jac": slopes}
        z = slsqp(lambda z: (-z[-1], -last), start, tolerance, constraints=limit, bounds=bounds)
        return z[:points, None] ** 2 * parts(z)[0]

    return {"p": MOST_W * np.array(list(map(solved, *gains(site))))}


def truth(site: Arrays) -> Array:
    (beta, gamma), p = gains(site), epigraph(site, 1e-12)["p"] / MOST_W
    noise = (beta * p.sum(-1, keepdims=True)).sum(1) + 1
    return np.log2(1 + np.sqrt(p * gamma).sum(1) ** 2 / noise).min(-1)


def fixed_point(site: Arrays, steps: int) -> Arrays:
    """On the conditions of optimality. A user below the others' SINR weighs more."""
    beta, gamma = (one.astype(np.float32) for one in gains(site))
    root = 1 / np.sqrt(gamma.sum(1, keepdims=True))  # Of the weights.
    amplitude, price = np.ones_like(beta[..., :1]), None
    for _ in range(steps):
        length = np.sqrt(gamma @ (root**2).mT)
        if price is not None:
            amplitude = np.minimum(length / (beta @ price.mT), 1)
        signal, noise = (amplitude / length).mT @ gamma * root, (amplitude**2).mT @ beta + 1
        lead = np.log(signal**2 / noise)
        price = root * signal / noise
        factor = np.exp(0.7 * (lead.mean(2, keepdims=True) - lead))
        root, price = root * factor, price * factor
    p = gamma * root.astype(float) ** 2
    return {"p": p * (MOST_W * amplitude.astype(float) ** 2 / p.sum(-1, keepdims=True))}


EXPERTS = [
    Method("fixed point", fixed_point, [10, 20, 30, 50, 80, 120, 200, 400]),
    Method("SLSQP on the epigraph", epigraph, [1e-2, 1e-3, 1e-4, 1e-6]),
]
CASE = Case("cell_free", "SLSQP on the epigraph", truth, EXPERTS, 200)

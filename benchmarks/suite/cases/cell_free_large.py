"""64 access points and 16 users. IPOPT's model has amplitudes, and sums that keep it sparse."""

import casadi
import numpy as np

from benchmarks.suite.case import Array, Arrays, Case
from benchmarks.suite.cases import cell_free
from benchmarks.suite.interior import Interior, Model


def _model(beta: tuple[int, int]) -> Model:
    (points, users), symbol = beta, casadi.SX.sym
    amplitude, root, gain = (symbol(name, users, points) for name in ("a", "root", "gain"))
    load, signal, noise = symbol("load", points), symbol("signal", users), symbol("noise", users)
    least = symbol("least")
    sums = (
        casadi.sum1(amplitude**2).T - load,
        casadi.sum2(root * amplitude) - signal,
        gain @ load + 1 - noise,
    )
    counts = [points * users + points, 2 * users, 1]
    return Model(
        casadi.veccat(amplitude, load, signal, noise, least),
        casadi.veccat(root, gain),
        -least,
        casadi.vertcat(*sums, 2 * casadi.log(signal) - casadi.log(noise) - least),
        (np.repeat([0, 1e-9, -np.inf], counts), np.repeat([1, np.inf, np.inf], counts)),
        (0, np.repeat([0, np.inf], [points + 2 * users, users])),
    )


def _given(site: Arrays) -> Array:
    beta, gamma = cell_free.gains(site)
    return np.r_[np.sqrt(gamma).ravel(), beta.ravel()]


def _start(site: Arrays, rng: np.random.Generator) -> Array:
    beta, gamma = cell_free.gains(site)
    share = np.full(beta.shape, 0.5 / beta.shape[1])
    signal, noise = np.sqrt(share * gamma).sum(0), share.sum(1) @ beta + 1
    least = np.log(signal**2 / noise).min()
    return np.r_[np.sqrt(share).ravel(), share.sum(1), signal, noise, least]


def _answer(site: Arrays, x: Array) -> Arrays:
    share = x[: site["beta"].size].reshape(site["beta"].shape) ** 2
    return {"p": cell_free.MOST_W * share / share.sum(1, keepdims=True).clip(1)}


IPOPT = Interior(_model, _given, _start, _answer)
EXPERTS = [cell_free.EXPERTS[0], IPOPT.rival((1, 10), (1, 15), (1, 20), (1, 30), (1, 3000))]
CASE = Case(
    "cell_free",
    "SLSQP on the epigraph",
    cell_free.truth,
    EXPERTS,
    32,
    sizes={"points": 64, "users": 16},
    trains=False,
)

"""The model has each element's two coefficients on a sphere, and the channels as variables too."""

import casadi
import numpy as np

from benchmarks.suite.case import Array, Arrays, Case
from benchmarks.suite.interior import Interior, Model
from benchmarks.suite.tools import normal, squared

SIDE, USERS, TARGET = [0, 0, 1, 1], 4, 4


def _model(into: tuple[int, int], out: tuple[int, int]) -> Model:
    elements, antennas = into

    def pair(name: str, *shape: int) -> list:
        return [casadi.SX.sym(name + part, *shape) for part in "ri"]

    def product(a: list, b: list) -> list:
        return [a[0] @ b[0] - a[1] @ b[1], a[0] @ b[1] + a[1] @ b[0]]

    surface, h, w = pair("s", 2, elements), pair("h", USERS, antennas), pair("w", antennas, USERS)
    cascades = [pair(f"c{k}", elements, antennas) for k in range(USERS)]
    rows = [casadi.sum1(surface[0] ** 2 + surface[1] ** 2) - 1]
    for k, cascade in enumerate(cascades):
        own = product([part[SIDE[k], :] for part in surface], cascade)
        rows += [own[part] - h[part][k, :] for part in (0, 1)]
    received = sum(part**2 for part in product(h, w))
    signal = casadi.diag(received)
    rows.append(signal / TARGET - (casadi.sum2(received) - signal) - 1)
    return Model(
        casadi.veccat(*surface, *h, *w),
        casadi.veccat(*(part for cascade in cascades for part in cascade)),
        casadi.sumsqr(w[0]) + casadi.sumsqr(w[1]),
        casadi.veccat(*rows),
        (-np.inf, np.inf),
        (0, np.repeat([0, np.inf], [elements + 2 * USERS * antennas, USERS])),
    )


def _flat(*matrices: Array) -> Array:
    return np.concatenate([part.ravel("F") for one in matrices for part in (one.real, one.imag)])


def _with_beams(site: Arrays, surface: Array, beams: Array | None = None) -> tuple[Array, Array]:
    """The channel, and these beams or else zero-forcing ones, with powers that meet the targets."""
    h = (site["out"] * surface[SIDE]) @ site["into"]
    beams = np.linalg.pinv(h) if beams is None else beams
    received = squared(h @ beams)
    system = np.diag(received.diagonal() * (1 + 1 / TARGET)) - received
    powers = np.linalg.solve(system, np.ones(USERS))
    return (h, beams * np.sqrt(powers)) if (powers > 0).all() else _with_beams(site, surface)


def _start(site: Arrays, rng: np.random.Generator) -> Array:
    surface = np.exp(1j * np.angle(normal(rng, 2, len(site["into"])))) / np.sqrt(2)
    return _flat(surface, *_with_beams(site, surface))


def _answer(site: Arrays, x: Array) -> Arrays:
    elements, antennas = site["into"].shape
    surface = ([1, 1j] @ x[: 4 * elements].reshape(2, -1)).reshape(elements, 2).T
    surface /= np.linalg.norm(surface, axis=0)
    beams = ([1, 1j] @ x[-2 * antennas * USERS :].reshape(2, -1)).reshape(USERS, antennas).T
    beams = _with_beams(site, surface, beams)[1]
    return {"split": squared(surface).T, "phase": np.exp(1j * np.angle(surface)).T, "w": beams}


def truth(site: Arrays) -> Array:
    return squared(IPOPT.solve(site, starts=10)["w"]).sum((1, 2))


IPOPT = Interior(
    _model, lambda site: _flat(*(site["out"][..., None] * site["into"])), _start, _answer
)
EXPERTS = [IPOPT.rival((1, 30), (1, 60), (1, 3000), (3, 3000), (10, 3000))]
CASE = Case("star_surface", "best of 10 starts of IPOPT", truth, EXPERTS, 32)

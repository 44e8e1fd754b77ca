"""L-BFGS over the phases and the digital precoder, whose product is scaled to the power."""

import numpy as np
import scipy.optimize

from benchmarks.suite.case import Array, Arrays, Case, Method
from benchmarks.suite.tools import adjoint, normal, sinr, squared

POWER = 10


def _precoders(z: Array, users: int) -> tuple[Array, Array]:
    phases, digital = np.split(z, [-2 * users**2])
    return np.exp(1j * phases).reshape(-1, users), digital.view(complex).reshape(users, users)


def _cost(z: Array, h: Array) -> tuple[float, Array]:
    analog, digital = _precoders(z, len(h))
    seen = h @ (beams := analog @ digital)
    total = squared(seen).sum(1) + squared(beams).sum() / POWER
    rest = total - squared(seen.diagonal())
    slope = 1 / rest - 1 / total
    pull = adjoint(h) @ (seen * (slope[:, None] - np.diag(1 / rest))) + slope.sum() / POWER * beams
    by_phase = (pull @ adjoint(digital) * analog.conj()).imag
    gradient = np.r_[by_phase.ravel(), (adjoint(analog) @ pull).ravel().view(float)]
    return np.log(rest / total).sum(), 2 * gradient


def descent(site: Arrays, effort: tuple[int, int]) -> Arrays:
    """So many starts and steps. The first start has the channels' own phases, and zero-forces."""
    (starts, steps), rng, found = effort, np.random.default_rng(0), []
    for h in site["h"]:
        ends = []
        for start in range(starts):
            phases = np.angle(normal(rng, *h.T.shape) if start else adjoint(h))
            digital = np.linalg.inv(h @ np.exp(1j * phases))
            digital /= np.linalg.norm(digital, axis=0)
            z, options = np.r_[phases.ravel(), digital.ravel().view(float)], {"maxiter": steps}
            ends.append(scipy.optimize.minimize(_cost, z, (h,), "L-BFGS-B", True, options=options))
        analog, digital = _precoders(min(ends, key=lambda end: end.fun).x, len(h))
        found.append((analog, digital * np.sqrt(POWER / squared(analog @ digital).sum())))
    return dict(zip(("analog", "digital"), map(np.array, zip(*found, strict=True)), strict=True))


def truth(site: Arrays) -> Array:
    x = descent(site, (6, 2000))
    return np.log2(1 + sinr(site["h"], x["analog"] @ x["digital"])).sum(-1)


EXPERTS = [Method("L-BFGS", descent, [(1, 30), (1, 100), (1, 300), (3, 300), (6, 300)])]
CASE = Case("hybrid_beams", "best of 6 starts of L-BFGS", truth, EXPERTS, 32)

"""The model is in watts, gigahertz, megahertz and megabits, which makes its terms about 1."""

import casadi
import numpy as np

from benchmarks.suite.case import Array, Arrays, Case
from benchmarks.suite.interior import Interior, Model

DEADLINE_S = 0.1 * (1 - 2e-6)  # IPOPT's own tolerance must not break the true one.
TOTALS = 10, 20  # Of the band and of the server.
UNITS = {"share": 1, "power_w": 1, "clock_hz": 1e9, "band_hz": 1e6, "server_hz": 1e9}
LEAST, MOST = [0, 1e-5, 1e-3, 1e-3, 1e-3], [1, 0.2, 1.5, *TOTALS]


def _model(gain: tuple[int], bits: tuple[int]) -> Model:
    (users,) = gain
    x, given = casadi.SX.sym("x", users, 5), casadi.SX.sym("given", users, 2)
    (share, power, clock, band, server), (snr, mbit) = casadi.horzsplit(x), casadi.horzsplit(given)
    upload_s = share * mbit * np.log(2) / (band * casadi.log1p(snr * power / band))
    times_s = casadi.vertcat((1 - share) * mbit / clock, upload_s + share * mbit / server)
    return Model(
        casadi.vec(x),
        casadi.vec(given),
        casadi.sum1((1 - share) * mbit * clock**2 + power * upload_s),
        casadi.vertcat(times_s, casadi.sum1(x[:, 3:]).T),
        (np.repeat(LEAST, users), np.repeat(MOST, users)),
        tuple(np.r_[np.full(2 * users, end), TOTALS] for end in (-np.inf, DEADLINE_S)),
    )


def _start(site: Arrays, rng: np.random.Generator) -> Array:
    users = len(site["gain"])
    return np.repeat([rng.uniform(0.1, 0.4), 0.1, 1.2, *np.divide(TOTALS, users)], users)


def _answer(site: Arrays, x: Array) -> Arrays:
    parts = x.reshape(5, -1).clip(np.c_[LEAST], np.c_[MOST])
    above = parts[3:] - 1e-3
    parts[3:] = 1e-3 + above * (np.c_[list(TOTALS)] - 1e-3 * x.size / 5) / above.sum(1)[:, None]
    return {name: unit * part for (name, unit), part in zip(UNITS.items(), parts, strict=True)}


def truth(site: Arrays) -> Array:
    x = IPOPT.solve(site, starts=5)
    rate = x["band_hz"] * np.log2(1 + site["gain"] * x["power_w"] / (4e-21 * x["band_hz"]))
    a_bit_j = (1 - x["share"]) * 1e-24 * x["clock_hz"] ** 2 + x["share"] * x["power_w"] / rate
    return (site["bits"] * a_bit_j).sum(1)


IPOPT = Interior(_model, lambda s: np.r_[s["gain"] / 4e-15, s["bits"] / 1e6], _start, _answer)
EXPERTS = [IPOPT.rival((1, 20), (1, 30), (1, 3000), (3, 3000))]
CASE = Case("partial_offloading", "best of 5 starts of IPOPT", truth, EXPERTS, 32, trains=False)

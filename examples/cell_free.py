"""Max-min power control for a cell-free downlink (Ngo, Ashikhmin, Yang, Larsson, Marzetta, 2017).

Access points and users lie in a wrapped square of 1 km. Pilots have 10 symbols of 0.1 W.
"""

import numpy as np
import torch

import calo

NOISE_W = 10**-12.2  # -92 dBm


def draw_gains(rng, sites, sizes):
    points, users = sizes["points"], sizes["users"]
    apart = abs(rng.random((sites, points, 1, 2)) - rng.random((sites, 1, users, 2)))
    km = np.linalg.norm(np.minimum(apart, 1 - apart), axis=-1)
    loss_db = 140.7 + 15 * np.log10(km.clip(0.05)) + 20 * np.log10(km.clip(0.01))
    return {"beta": calo.channels.from_db(8 * rng.normal(size=km.shape) * (km > 0.05) - loss_db)}


def least_rate(site, x):
    beta, p = site["beta"], x["p"]
    signal = (p * beta**2 / (beta + NOISE_W)).sqrt().sum(1) ** 2
    sinr = signal / ((beta * p.sum(-1, keepdim=True)).sum(1) + NOISE_W)
    return torch.log2(1 + sinr).amin(-1)


problem = calo.Problem(
    "cell_free",
    [calo.Parameter("beta", shape=("points", "users"), low=0)],
    [calo.Budget("p", "users", total=0.2, per="points", at_most=True)],
    least_rate,
    sampler=draw_gains,
    sizes={"points": 32, "users": 10},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])

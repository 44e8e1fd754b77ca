"""The beams of least power that give each user its SINR, in watts."""

import numpy as np

import calo
from calo.channels import dbm_to_w, from_db, path_loss_db

NOISE_W = float(dbm_to_w(-94))


def draw_channels(rng, sites, sizes):
    distance_m = rng.uniform(50, 250, (sites, sizes["users"], 1))
    real, imaginary = rng.normal(size=(2, sites, sizes["users"], sizes["antennas"])) / np.sqrt(2)
    loss_db = path_loss_db(distance_m, 128.1, 3.76, reference_m=1000)
    return {"h": from_db(-loss_db) ** 0.5 * (real + 1j * imaginary)}


def sinr(site, x):
    received = (site["h"] @ x["w"]).abs() ** 2  # [k, j]: of user j's signal, at user k
    signal = received.diagonal(dim1=1, dim2=2)
    return signal / (received.sum(-1) - signal + NOISE_W)


problem = calo.Problem(
    "least_power",
    [
        calo.Parameter("h", shape=("users", "antennas"), complex=True),
        calo.Parameter("target", calo.Uniform(1, 10**1.5, log=True), shape="users"),
    ],
    [calo.Complex("w", ("antennas", "users"))],
    lambda site, x: (x["w"].abs() ** 2).sum((1, 2)),
    maximize=False,
    constraints=[calo.Constraint("sinr", sinr, at_least="target")],
    sampler=draw_channels,
    sizes={"users": 4, "antennas": 8},
)

if __name__ == "__main__":
    print(calo.fit(problem).solve_arrays(problem.sample(3), solver="net")["objective"])

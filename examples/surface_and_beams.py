"""A base station serves several users at once, helped by one passive reflecting surface."""

import torch

import calo


def sum_rate(site, x):
    channel = site["direct"] + (site["ris_user"] * x["phase"][:, None, :]) @ site["bs_ris"]
    received = (channel @ x["beam"]).abs() ** 2  # [k, j]: of user j's signal, at user k
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + 1)).sum(-1)


problem = calo.Problem(
    "surface_and_beams",
    [
        calo.Parameter("direct", calo.ComplexNormal(0.08), shape=("users", "antennas")),
        calo.Parameter("bs_ris", calo.ComplexNormal(0.18), shape=("elements", "antennas")),
        calo.Parameter("ris_user", calo.ComplexNormal(0.18), shape=("users", "elements")),
    ],
    [calo.Beam("beam", ("antennas", "users"), power=10), calo.Phase("phase", "elements")],
    sum_rate,
    sizes={"antennas": 4, "users": 3, "elements": 16},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])

"""An active surface of 512 elements amplifies signal and noise (Zhang, Dai and others, 2023).

Of 10 mW, the surface gets a hundredth. Its limit depends on the station's beams too.
"""

import torch

import calo

NOISE_W, STATION_W, SURFACE_W = 1e-13, 9.9e-3, 1e-4


def sum_rate(site, x):
    amplified = site["out"] * x["gain"][:, None]
    received = ((site["direct"] + amplified @ site["into"]) @ x["w"]).abs() ** 2
    noise_w = NOISE_W * (1 + amplified.abs().square().sum(-1))
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + noise_w)).sum(-1)


def surface_w(site, x):
    arriving_w = (site["into"] @ x["w"]).abs().square().sum(-1) + NOISE_W
    return (x["gain"].abs().square() * arriving_w).sum(-1)


problem = calo.Problem(
    "active_surface",
    [
        calo.Parameter("direct", calo.ComplexNormal(8e-12), shape=("users", "antennas")),
        calo.Parameter("into", calo.ComplexNormal(2.5e-9), shape=("elements", "antennas")),
        calo.Parameter("out", calo.ComplexNormal(5e-6), shape=("users", "elements")),
    ],
    [
        calo.Beam("w", ("antennas", "users"), power=STATION_W, at_most=True),
        calo.Complex("gain", "elements"),
    ],
    sum_rate,
    constraints=[calo.Constraint("surface", surface_w, at_most=SURFACE_W)],
    sizes={"users": 4, "antennas": 4, "elements": 512},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])

"""Four antennas pinch a waveguide of 20 m, which hangs 3 m high (Ding, Schober and Poor, 2025)."""

import math

import torch

import calo

WAVELENGTH_M = 299_792_458 / 28e9


def rate(site, x):
    along_m = x["place_m"] - site["along_m"][:, None]
    distance_m = (along_m**2 + site["across_m"][:, None] ** 2 + 3**2).sqrt()
    turns = (distance_m + 1.4 * x["place_m"]) / WAVELENGTH_M
    paths = torch.exp(-2j * math.pi * turns) * WAVELENGTH_M / (4 * math.pi * distance_m)
    return torch.log2(1 + 1e10 / 4 * paths.sum(-1).abs() ** 2)


problem = calo.Problem(
    "pinching_antennas",
    [
        calo.Parameter("along_m", calo.Uniform(0, 20)),
        calo.Parameter("across_m", calo.Uniform(-10, 10)),
    ],
    [calo.Real("place_m", 4, minimum=0, maximum=20)],
    rate,
    constraints=[
        calo.Constraint("spacing", lambda site, x: x["place_m"].diff(), at_least=WAVELENGTH_M / 2)
    ],
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["place_m"])

"""Place four antennas on a line of 8 wavelengths, and find their beam. The channel has 6 paths."""

import math

import torch

import calo


def channel(site, position):
    from_broadside = math.pi / 2 - site["angle"]
    paths = calo.channels.linear_array(position[:, None], from_broadside, spacing=1)
    return (site["g"][..., None] * paths).sum(1)


def rate(site, x):
    return torch.log2(1 + (channel(site, x["position"]).conj() * x["w"]).sum(-1).abs() ** 2)


problem = calo.Problem(
    "movable_antennas",
    [
        calo.Parameter("g", calo.ComplexNormal(1 / 6), shape=6),
        calo.Parameter("angle", calo.Uniform(0, math.pi), shape=6),
    ],
    [calo.Real("position", 4, minimum=0, maximum=8), calo.Beam("w", 4, power=10)],
    rate,
    constraints=[calo.Constraint("spacing", lambda site, x: x["position"].diff(), at_least=0.5)],
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["position"])

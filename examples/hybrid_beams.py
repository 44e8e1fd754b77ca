"""Hybrid beams: phase shifters connect a few radio chains to a linear array of many antennas."""

import torch

import calo


def draw_channels(rng, sites, sizes):
    shape = sites, sizes["users"], sizes["antennas"]
    return {"h": calo.channels.clustered(rng, shape, clusters=5)}


def sum_rate(site, x):
    received = (site["h"] @ x["analog"] @ x["digital"]).abs() ** 2
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + 1)).sum(-1)


def power(site, x):
    return ((x["analog"] @ x["digital"]).abs() ** 2).sum((1, 2))


problem = calo.Problem(
    "hybrid_beams",
    [calo.Parameter("h", shape=("users", "antennas"), complex=True)],
    [calo.Phase("analog", ("antennas", "chains")), calo.Complex("digital", ("chains", "users"))],
    sum_rate,
    constraints=[calo.Constraint("power", power, at_most=10)],
    sampler=draw_channels,
    sizes={"users": 4, "antennas": 32, "chains": 4},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])

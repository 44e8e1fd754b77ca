"""The mean sum rate of a downlink on estimated channels, whose errors have known variances."""

import torch

import calo


def sum_rate(site, x):
    channel = site["guess"] + site["variance"].sqrt()[..., None] * site["error"]
    received = (channel @ x["w"]).abs() ** 2
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(-1) - signal + 1)).sum(-1)


problem = calo.Problem(
    "estimated_channels",
    [
        calo.Parameter("guess", calo.ComplexNormal(), shape=("users", "antennas")),
        calo.Parameter("variance", calo.Uniform(0.015, 0.3, log=True), shape="users", low=0),
        calo.Parameter("error", calo.ComplexNormal(), shape=("users", "antennas"), hidden=True),
    ],
    [calo.Beam("w", ("antennas", "users"), power=300)],
    sum_rate,
    sizes={"users": 6, "antennas": 6},
)

if __name__ == "__main__":
    found = calo.solve_arrays(problem.sample(3), problem=problem, solver="search")
    print(found["objective"], found["objective_standard_error"])

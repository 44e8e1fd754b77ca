"""Downlink NOMA beside a primary user: the most bits a joule, with a least rate for each user.

A user cancels the signals of those with weaker channels, and hears the others as noise.
"""

import torch

import calo

CIRCUIT_W = 0.5


def rates(site, x):
    gain, p = site["gain"], x["p"]
    stronger = gain[:, None, :] > gain[:, :, None]
    interference = gain * (stronger * p[:, None, :]).sum(-1)
    return torch.log2(1 + gain * p / (1 + interference))


def leak(site, x):
    return site["primary_gain"] * x["p"].sum(-1)


problem = calo.Problem(
    "noma",
    [
        calo.Parameter("gain", calo.Uniform(1, 1000, log=True), shape="users", low=0),
        calo.Parameter("least_rate", calo.Uniform(0.3, 1.6), shape="users", low=0),
        calo.Parameter("primary_gain", calo.Uniform(0.1, 3, log=True), low=0),
    ],
    [calo.Budget("p", "users", total=2, at_most=True)],
    lambda site, x: rates(site, x).sum(-1) / (CIRCUIT_W + x["p"].sum(-1)),
    constraints=[
        calo.Constraint("rate", rates, at_least="least_rate"),
        calo.Constraint("leak", leak, at_most=1),
    ],
    sizes={"users": 4},
)

if __name__ == "__main__":
    print(calo.solve(problem.sample(5), problem=problem, solver="search").iloc[:, -7:])

"""The sum rate of twenty links that all hear each other, so that few are worth switching on."""

import torch

import calo


def sum_rate(site, x):
    signal = site["gain"].diagonal(dim1=1, dim2=2) * x["p"]
    sinr = signal / ((site["gain"] * x["p"][:, None, :]).sum(-1) - signal + 0.01)
    return torch.log2(1 + sinr).sum(-1)


problem = calo.Problem(
    "twenty_links",
    [calo.Parameter("gain", calo.Exponential(1), shape=("links", "links"), low=0)],
    [calo.Real("p", "links", minimum=0, maximum=1)],
    sum_rate,
    sizes={"links": 20},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["p"].round(2))

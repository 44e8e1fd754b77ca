"""Proportional fairness: each user picks a station, and each station shares out its band."""

import torch

import calo


def rates(site, x):
    return (x["serve"] * x["band"].mT * torch.log2(1 + site["snr"])).sum(-1)


problem = calo.Problem(
    "association",
    [calo.Parameter("snr", calo.Uniform(0.1, 1000, log=True), shape=("users", "stations"), low=0)],
    [
        calo.Choice("serve", "stations", per="users"),  # (sites, users, stations)
        calo.Budget("band", "users", total=1, per="stations"),  # (sites, stations, users)
    ],
    lambda site, x: rates(site, x).log().sum(-1),
    sizes={"users": 8, "stations": 4},
    outputs=lambda site, x: {"geometric_mean_rate": rates(site, x).log().mean(-1).exp()},
)

if __name__ == "__main__":
    result = calo.solve_arrays(problem.sample(3), problem=problem, solver="search")
    print("Stations:", result["serve"].argmax(-1) + 1, result["geometric_mean_rate"], sep="\n")

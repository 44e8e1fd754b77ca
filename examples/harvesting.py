"""A transmitter that harvests its energy chooses what to spend, and to spill, in each slot."""

import torch

import calo


def level_j(site, x):
    return (site["arrival_j"] - x["spent_j"] - x["spilt_j"]).cumsum(-1)


problem = calo.Problem(
    "harvesting",
    [
        calo.Parameter("gain", calo.Uniform(0.1, 30, log=True), shape="slots", low=0),
        calo.Parameter("arrival_j", calo.Uniform(0.01, 4, log=True), shape="slots", low=0),
    ],
    [calo.Real("spent_j", "slots", minimum=0), calo.Real("spilt_j", "slots", minimum=0)],
    lambda site, x: torch.log2(1 + site["gain"] * x["spent_j"]).mean(-1),
    constraints=[calo.Constraint("battery", level_j, at_least=0, at_most=5)],
    sizes={"slots": 200},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])

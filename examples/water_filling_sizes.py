"""Water-filling for any number of channels: one model is trained on 4 to 64 of them."""

import torch

import calo

problem = calo.Problem(
    "water_filling_sizes",
    [
        calo.Parameter("gain", calo.Uniform(0.1, 10, log=True), shape="channels", low=0),
        calo.Parameter("power_w", calo.Uniform(1, 10), unit="W", low=0),
    ],
    [calo.Budget("p", "channels", total="power_w")],
    lambda site, x: torch.log2(1 + site["gain"] * x["p"]).sum(-1),
    sizes={"channels": calo.Uniform(4, 64)},
)

if __name__ == "__main__":
    sites = {"gain": [[8, 2, 1, 0.2], [5, 4, 3, 2, 1, 0.5]], "power_w": 3}
    print(calo.solve(sites, problem=problem, solver="search").filter(regex=r"^p\d|objective"))

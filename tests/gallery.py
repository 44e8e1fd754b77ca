"""The gallery's problems, each with its test sites and its truth."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import truths

import calo

EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass
class Entry:
    file: str
    truth: object
    test_sizes: dict = field(default_factory=dict)
    users_in_log: int = 0  # For a sum of log rates, whose share is that of their geometric mean.

    def problem(self):
        return calo.get_problem(str(EXAMPLES / f"{self.file}.py"))

    def sites(self, sites, seed=2026):
        problem = self.problem()
        return replace(problem, sizes={**problem.sizes, **self.test_sizes}).sample(sites, seed=seed)

    def optimum(self, site):
        return self.truth({name: values.numpy() for name, values in site.items()})

    def shares(self, objective, optimum):
        objective = np.asarray(objective)
        return (
            np.exp((objective - optimum) / self.users_in_log)
            if self.users_in_log
            else objective / optimum
        )


GALLERY = {
    "water_filling": Entry("water_filling_sizes", truths.water_filling, {"channels": 64}),
    "offloading": Entry("offloading", truths.offloading),
    "association": Entry("association", truths.association, users_in_log=8),
    "max_min_sinr": Entry("max_min_sinr", truths.max_min_sinr),
    "surface_and_beams": Entry("surface_and_beams", truths.surface_and_beams),
}

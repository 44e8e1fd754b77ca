"""A network with its inputs and its decoding: sites in, feasible allocations out."""

import copy

import torch
from torch import Tensor, nn

from calo.core.batch import Batch, count
from calo.core.errors import CaloError
from calo.core.parameter import size_names
from calo.core.problem import Problem, constant_sizes, sizes_at, space_at, start_logits
from calo.core.ranking import best_of
from calo.core.scenario import Ranges
from calo.core.space import Layout
from calo.core.state import float32_default
from calo.networks.perceptron import Perceptron
from calo.networks.recipe import Recipe
from calo.networks.scaling import Scaling, has_own_network


class Policy(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(self, problem: Problem, recipe: Recipe, scaling: Scaling, ranges: Ranges) -> None:
        super().__init__()
        self.problem, self.recipe, self.scaling, self.ranges = problem, recipe, scaling, ranges
        for name, values in (("mean", scaling.mean), ("std", scaling.std)):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64), persistent=False)
        self.fixed_sizes: dict[str, int] = {}
        if has_own_network(problem, recipe):
            assert problem.network is not None
            with float32_default():
                self.network = problem.network(recipe.depth, recipe.width, recipe.candidates)
            return
        for size in size_names(problem.parameters):
            if ranges[size][0] != ranges[size][1]:
                raise CaloError(
                    f"The default network takes one value of {size!r}, but the training scenario "
                    "varies it. Fix the size, or use the problem's own network."
                )
            self.fixed_sizes[size] = round(ranges[size][0])
        sizes = constant_sizes(problem) | self.fixed_sizes
        logits, starts = Layout(problem.variables, sizes).width, start_logits(problem, sizes)
        with float32_default():
            self.network = Perceptron(recipe, len(scaling.mean), logits, starts)

    def for_problem(self, problem: Problem) -> "Policy":
        """The same weights, decoding and scoring for another variant of the problem."""
        twin = copy.copy(self)
        twin.problem = problem
        return twin

    def trainable_parameters(self) -> int:
        return sum(weights.numel() for weights in self.parameters() if weights.requires_grad)

    def fits(self, site: Batch) -> bool:
        """Whether the network can take sites of these sizes at all."""
        return self.fixed_sizes.items() <= sizes_at(self.problem, site).items()

    def logits(self, site: Batch) -> Tensor:
        """Shape (candidates, sites, logits)."""
        if not self.fits(site):
            raise CaloError(
                f"This network is built for {self.fixed_sizes}, not {sizes_at(self.problem, site)}."
            )
        features = self.scaling.features(self.problem, site)
        if self.scaling.mean:
            features = (features.flatten(1) - self.mean) / self.std
        logits = self.network(features.float())
        width = Layout(self.problem.variables, sizes_at(self.problem, site)).width
        if logits.shape != (count(site), self.recipe.candidates, width):
            raise CaloError(
                f"The network returned shape {tuple(logits.shape)}, but must return (sites, "
                f"candidates, logits) = {(count(site), self.recipe.candidates, width)}."
            )
        if torch.compiler.is_exporting():
            return logits.transpose(0, 1)
        # With sites adjacent in memory, sums over a budget's few parts vectorise.
        return logits.permute(2, 1, 0).contiguous().permute(1, 2, 0)

    def forward(self, site: Batch) -> Batch:
        candidates = space_at(self.problem, site).decode(self.logits(site).double())
        return best_of(self.problem, site, candidates)

"""A network with its inputs and its decoding: sites in, feasible allocations out."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from calo.core.batch import Batch, count, repeat, take
from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.core.scenario import Ranges
from calo.core.state import float32_default
from calo.solvers.network import Perceptron, Scaling, has_own_network
from calo.solvers.recipe import Recipe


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
        for size in problem._size_names:
            if ranges[size][0] != ranges[size][1]:
                raise CaloError(
                    f"The default network takes one value of {size!r}, but the training scenario "
                    "varies it. Fix the size, or use the problem's own network."
                )
            self.fixed_sizes[size] = round(ranges[size][0])
        logits = problem._logit_width(self.fixed_sizes)
        starts = problem._start_logits(self.fixed_sizes)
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
        return self.fixed_sizes.items() <= self.problem._sizes(site).items()

    def logits(self, site: Batch) -> Tensor:
        """Shape (candidates, sites, logits)."""
        if not self.fits(site):
            raise CaloError(
                f"This network is built for {self.fixed_sizes}, not {self.problem._sizes(site)}."
            )
        features = self.scaling.features(self.problem, site)
        if self.scaling.mean:
            features = (features.flatten(1) - self.mean) / self.std
        logits = self.network(features.float())
        width = self.problem._logit_width(self.problem._sizes(site))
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
        candidates = self.problem.decode(site, self.logits(site))
        return best_of(self.problem, site, candidates)


def score_each(
    problem: Problem, site: Batch, candidates: Batch, rng: np.random.Generator | None = None
) -> Tensor:
    """Scores of shape (candidates, sites) for parts of shape (candidates, sites, parts)."""
    if problem.broadcasts:
        return problem._score(site, candidates, rng)
    times = count(candidates)
    flat = {name: parts.flatten(0, 1) for name, parts in candidates.items()}
    return problem._score(repeat(site, times), flat, rng).unflatten(0, (times, -1))


def best_of(problem: Problem, site: Batch, candidates: Batch) -> Batch:
    """For each site the best candidate; the earlier one if they tie."""
    if count(candidates) == 1:
        return take(candidates, 0)
    scores = score_each(problem, site, candidates).nan_to_num(-torch.inf)
    winner = scores.max(0).indices[None, None]
    return {
        name: parts.movedim(-1, 0).gather(1, winner.expand(parts.shape[-1], 1, -1))[:, 0].T
        for name, parts in candidates.items()
    }


def stack(allocations: list[Batch]) -> Batch:
    """Allocations as candidates."""
    return {name: torch.stack([one[name] for one in allocations]) for name in allocations[0]}

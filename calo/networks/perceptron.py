"""The paper's network: dense layers, for sites of one size."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from calo.networks.recipe import Recipe


class Perceptron(nn.Module):
    """Standardised features in, logits of shape (sites, candidates, logits) out."""

    def __init__(
        self, recipe: Recipe, inputs: int, logits: int, starts: list[Tensor], bypass: bool = False
    ) -> None:
        super().__init__()
        self.candidates = recipe.candidates
        self.activation = (nn.ReLU if recipe.activation == "relu" else nn.SiLU)(inplace=True)
        widths = [inputs] + [recipe.width] * recipe.depth + [recipe.candidates * logits]
        linear = [nn.Linear(*pair) for pair in pairwise(widths)]
        for layer in linear:
            # The defaults of Keras, which the paper used.
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
        if recipe.candidates > 1:
            for bias, start in zip(linear[-1].bias.data.split(logits), starts, strict=False):
                bias.copy_(start)
        self.layers = nn.ModuleList(linear)
        # Answers are often nearly linear in the inputs, which hidden layers pass on only roughly.
        self.bypass = nn.Parameter(torch.zeros(widths[-1], inputs)) if bypass else None

    def forward(self, features: Tensor) -> Tensor:
        *hidden, head = self.layers
        state = features
        for layer in hidden:
            state = self.activation(_affine(layer, state))
        logits = _affine(head, state)
        if self.bypass is not None:
            logits = logits + (self.bypass @ features.T).T / features.shape[1]
        return logits.unflatten(-1, (self.candidates, -1))


def _affine(layer: Any, inputs: Tensor) -> Tensor:
    # With sites adjacent in memory, narrow layers run faster than through nn.Linear.
    return (layer.weight @ inputs.T).add_(layer.bias[:, None]).T

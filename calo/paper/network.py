"""The paper's network: a multilayer perceptron from a site's parameters to logits (figure 3)."""

from itertools import pairwise
from typing import Any

from torch import Tensor, nn


class DenseNetwork(nn.Module):
    """`depth` hidden layers of `width` neurons each, and a linear layer for the outputs."""

    def __init__(
        self,
        inputs: int,
        depth: int,
        width: int,
        outputs: int,
        activation: type[nn.Module] = nn.ReLU,
    ) -> None:
        super().__init__()
        self.activation = activation(inplace=True)
        layers = [nn.Linear(*pair) for pair in pairwise([inputs, *[width] * depth, outputs])]
        for layer in layers:
            # These are the defaults of Keras, which the paper used.
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
        self.layers = nn.ModuleList(layers)

    def forward(self, features: Tensor) -> Tensor:
        """Logits of the shape (sites, outputs), from features of the shape (sites, inputs)."""
        *hidden, last = self.layers
        state = features
        for layer in hidden:
            state = self.activation(_affine(layer, state))
        return _affine(last, state)


def _affine(layer: Any, inputs: Tensor) -> Tensor:
    """The same as layer(inputs). With the sites adjacent in memory, narrow layers run faster."""
    return (layer.weight @ inputs.T).add_(layer.bias[:, None]).T

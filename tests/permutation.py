"""A kind of variable that calo does not have, written with public names alone."""

import torch

import calo


class Permutation(calo.Variable):
    """A square matrix with a single 1 in each row and each column."""

    discrete = True

    def __init__(self, name, size):
        super().__init__(name, (size, size))

    def decode(self, limits, logits, relaxed=False):
        smooth = logits.clamp(-30, 30)
        for axis in (-1, -2) * 10:  # Sinkhorn's iteration
            smooth = smooth.log_softmax(axis)
        smooth = smooth.exp()
        if relaxed:
            return smooth
        exact, left = torch.zeros_like(smooth), smooth.detach()
        for _ in range(smooth.shape[-1]):  # The largest entry takes its row and its column.
            top = left.flatten(-2).argmax(-1, keepdim=True)
            one = torch.zeros_like(left).flatten(-2).scatter(-1, top, 1).view(left.shape)
            exact, left = exact + one, left - 2 * (one.sum(-1, True) + one.sum(-2, True))
        return exact + (smooth - smooth.detach())

    def violations(self, limits, value):
        wrong = (
            (value != 0) & (value != 1) | (value.sum(-1, True) != 1) | (value.sum(-2, True) != 1)
        )
        return {"is no permutation": wrong}

    def neighbours(self, limits, value):
        for i, j in torch.combinations(torch.arange(value.shape[-1])):
            swapped = value.clone()
            swapped[:, [i, j]] = value[:, [j, i]]
            yield swapped[None]

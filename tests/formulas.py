"""Seeded random formulas, for tests against grids and against torch."""

import re

import numpy as np
import torch

import calo

BOXES = [
    (0, 1),
    (0, 1),
    (-1, 2),
    (0, 40),
    (0, 1e-6),
    (1e-9, 1e3),
    (-1e4, 1e4),
    (0, 1e10),
    (0, 1e21),
]


def _number(rng):
    decades = rng.choice([0.5, 0.5, 3, 13, 25])
    return float(f"{10 ** rng.uniform(-decades, decades):.2g}")


def _text(rng, depth, boxes):
    if depth == 0 or rng.random() < 0.1:
        n = rng.integers(len(boxes))
        low, high = boxes[n]
        place, steep = low + rng.random() * (high - low), 10 ** rng.uniform(0, 3.5) / (high - low)
        return rng.choice([f"x{n}", f"(x{n} / {high})", f"({steep:.2g} * (x{n} - {place:.2g}))"])
    a, b, c = _text(rng, depth - 1, boxes), _text(rng, depth - 1, boxes), _number(rng)
    power = rng.choice([-2, -1, -0.5, 0.1, 0.5, 1.5, 2, 3, 12])
    return rng.choice(
        [
            *(f"({a} + {b})", f"({a} - {c} * {b})", f"({a} * {b})", f"({a} / {b})", f"({c} * {a})"),
            *(
                f"({a} / ({c} + {b}.abs()))",
                f"{a}.exp()",
                f"(-{a} ** 2).exp()",
                f"(-{c} / {a}).exp()",
            ),
            *(f"{a}.sigmoid()", f"{a}.tanh()", f"{a}.log()", f"({c} * {a}).log1p()", f"{a}.sin()"),
            *(f"({a} ** {power})", f"{a}.minimum({b})", f"{a}.maximum({b})", f"{a}.clamp(max={c})"),
            f"torch.where({a} > {b}, {a}, {c})",
        ]
    )


def extreme_problem(seed):
    """A problem of one or two variables with extreme constants, its text, and a dense grid."""
    rng = np.random.default_rng(seed)
    counts = rng.random() < 0.15
    boxes = (
        [(0, 12)] * 2 if counts else [BOXES[n] for n in rng.integers(9, size=rng.integers(1, 3))]
    )
    texts = [f"{_text(rng, 2, boxes)} + {_text(rng, 2, boxes)}", _text(rng, 2, boxes)]
    objective, limited = (
        lambda site, x, text=text: eval(
            text, {"torch": torch} | {f"x{n}": one for n, one in enumerate(x["x"].unbind(-1))}
        )
        for text in texts
    )
    if counts:
        variable, axes = calo.Budget("x", 2, 12, integer=True, at_most=True), [np.arange(13.0)] * 2
    else:
        variable, points = calo.Real("x", len(boxes), *zip(*boxes, strict=True)), 200_001
        points = points if len(boxes) == 1 else 601
        near_0 = np.geomspace(1e-30, 1, points // 5)
        axes = [np.r_[np.linspace(*box, points), (box[1] * near_0).clip(*box)] for box in boxes]
    grid = torch.cartesian_prod(*map(torch.tensor, axes)).reshape(-1, len(axes))
    grid = {"x": grid[grid.sum(-1) <= 12] if counts else grid}
    allowed, constraints = torch.ones(len(grid["x"]), dtype=torch.bool), []
    values = limited({}, grid)
    if rng.random() < 0.5 and values.isfinite().any():
        ranked = values[values.isfinite()].sort().values
        least = ranked[int(rng.choice([0.5, 0.9, 0.999]) * len(ranked))].item()
        least += abs(ranked[-1].item()) * (rng.random() < 0.2)  # Then it may well be impossible.
        allowed, constraints = values >= least, [calo.Constraint("c", limited, at_least=least)]
    way = rng.choice([1, -1])
    problem = calo.Problem(
        "random",
        [calo.Parameter("a")],
        [variable],
        objective,
        maximize=bool(way > 0),
        constraints=constraints,
    )
    scores = way * objective({}, grid)
    best = torch.where(allowed & scores.isfinite(), scores, -torch.inf).max().item()
    limit = f", with {texts[1]} >= {least}" if constraints else ""
    return problem, f"{way} * ({texts[0]}) on {boxes}{limit}", best


# Of tensors a and b, each of shape (rows, 3, 3). Each gives another, which may share memory with a.
_SHARING = """a.mT; a.contiguous(); a.mT.contiguous(); a.reshape(-1, 9).reshape(-1, 3, 3); a.clone()
a.mT.reshape(-1, 9).view(-1, 3, 3); a.flatten(1).unflatten(1, (3, 3)); a.ravel().view(-1, 3, 3)
torch.reshape(a, (-1, 9)).view(-1, 3, 3); a.conj(); a.conj().resolve_conj(); a.real; a.to(a.dtype)
a.diagonal(0, 1, 2).contiguous()[..., None].expand(-1, 3, 3).contiguous(); a[:, :, :]; +a; a * 2
a + b; a.mT * b; a.exp(); (a + 0 * b) @ (b + 0 * a); a.flip(1); a[:, [2, 0, 1]]; a.cumsum(1)
torch.where(a.real > 0, a + 0 * b, b + 0 * a); a.roll(1, 2); a.triu(); torch.zeros_like(a)
a.permute(2, 0, 1).contiguous().permute(1, 2, 0); torch.stack(a.unbind(1), 2); a.detach() + 0
torch.linalg.inv(a + 9 * torch.eye(3)); torch.einsum("sij->sji", a); a.sum(1, True) - b"""
_EDITS = """a.mul_(0.5); a.diagonal(0, 1, 2).zero_(); a[:, 0] = b[:, 1].real.clone(); a.add_(b.real)
a[:, :, 1:] += 1; a.real.clamp_(min=-0.3); a[:, 0] -= a[:, 2]; a.flatten(1)[:, ::4] = 2
a.reshape(-1, 9)[:, 1].neg_(); a.contiguous().add_(1); a[:, [0, 2], [1, 1]] = 0.5
a.unbind(2)[0].detach().mul_(2); a.masked_fill_(b.real > 0.5, 0); a[:, :2].contiguous().zero_()
a.transpose_(1, 2); a[:, 1:] += a[:, :-1]
a.unsqueeze_(1).squeeze_(1); a.mT[:, 1].copy_(b[:, 0].real * 2)"""


def edited_formula(seed):
    """A function of a real x and a complex z, with views and changes in place; and its text."""
    rng, names, lines = np.random.default_rng(seed), ["v0", "v1"], ["v0, v1 = x + 0, z + 0"]
    for _ in range(7):
        edits = rng.random() < 0.4
        line = rng.choice(re.split("; |\n", _EDITS if edits else _SHARING))
        for letter in "ab":
            line = re.sub(rf"\b{letter}\b", rng.choice(names[-3:]), line)
        lines.append(line if edits else f"v{len(names)} = {line}")
        names += [] if edits else [f"v{len(names)}"]
    text = "\n    ".join(
        ["def formula(x, z):", *lines, f"return torch.cat([{', '.join(names)}], 1)"]
    )
    exec(text, scope := {"torch": torch})
    return scope["formula"], text

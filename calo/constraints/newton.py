"""Newton's method on the constraints: the nearest logits at which they hold."""

import torch
from torch import Tensor

from calo.constraints.rows import Rows
from calo.core.batch import slices

# What repairs aim for, well within the tolerance of the final check.
AIM = 1e-11
_STEPS, _EXPORTED_STEPS = 80, 8
_TINY = 1e-37  # ONNX Runtime drops any term that is 0 as a float32.
_PATIENCE = 4
_GUESSES = 10
_FIRST_RADIUS = 3.0
_OVERSHOOT = 0.1
_JACOBIAN_VALUES = 500_000


@torch.no_grad()
def restore(rows: Rows, logits: Tensor) -> Tensor:
    """Logits of shape (rows, logits) that meet the constraints, or else come nearest."""
    margin = rows(logits)
    radius = torch.full_like(margin[:, 0], _FIRST_RADIUS)
    if torch.compiler.is_exporting():
        for _ in range(_EXPORTED_STEPS):
            logits, margin, radius, _ = _step(rows, logits, margin, radius)
        return logits
    logits, stalls = logits.clone(), torch.zeros_like(radius)
    most = max(16, _JACOBIAN_VALUES // (margin.shape[1] * logits.shape[1]))
    for _ in range(_STEPS):
        going = (rows.margins.worst(margin) > AIM) & (stalls < _PATIENCE)
        active = going.nonzero()[:, 0]
        if len(active) == 0:
            break
        for some in (active[part] for part in slices(len(active), most)):
            found = _step(rows.take(some), logits[some], margin[some], radius[some])
            logits[some], margin[some], radius[some], stalled = found
            stalls[some] = torch.where(stalled, stalls[some] + 1, (stalls[some] - 0.5).clamp(min=0))
    return logits


def _step(
    rows: Rows, logits: Tensor, margin: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One step within a trust region: the new state, and which rows gained too little."""
    margins = rows.margins
    shortfall, slopes = margins.shortfall(margin), rows.jacobian(logits)
    unit = _length(slopes) + _TINY
    # Distances to the bounds, in logits. Inequalities aim a little past theirs, to end inside.
    need = (-margin / unit).clamp(-1e3 * radius[:, None], 1e3 * radius[:, None])
    need = torch.where(shortfall > 0, need.clamp(-radius[:, None], radius[:, None]), need)
    need = torch.where((slopes != 0).any(-1), need, 0)
    far = torch.where(shortfall > AIM, need.abs(), 0).amax(-1)
    need = torch.where(margins.equal, need, need + _OVERSHOOT * far[:, None])
    damping = 1e-12 + 1e-3 * (far / radius).square()
    normals = slopes / unit[..., None]
    prices = prices_of(normals @ normals.mT, need, margins.equal, damping, need > 0)
    step = (prices[..., None] * normals).sum(1)
    longest = step.abs().amax(-1)
    step = step * (radius / torch.maximum(longest, radius))[:, None]

    moved = rows(logits + step)
    expected = margin + (slopes * step[:, None]).sum(-1)
    before, hoped, after = (_length(margins.shortfall(m)) for m in (margin, expected, moved))
    better = (after < before) & (shortfall.amax(-1) > AIM)
    trusted = better & (_length(moved - expected) < 0.1 * (before - hoped)) & (far > 0.9 * radius)
    shrunk = torch.minimum(longest, radius) / 4 + _TINY
    return (
        torch.where(better[:, None], logits + step, logits),
        torch.where(better[:, None], moved, margin),
        torch.where(trusted, 4 * radius, torch.where(better, radius, shrunk)),
        # From a value near 0, a tenfold rise hardly shows in the shortfall, but its slope grows.
        ~trusted
        & ~(better & (before - after > torch.minimum(0.05 * before, 1.5 * (before - hoped)))),
    )


def prices_of(
    gram: Tensor, need: Tensor, equal: Tensor, damping: Tensor, binding: Tensor
) -> Tensor:
    """The multipliers of the shortest step that moves each margin by its need, or by more.

    `gram` holds the inner products of the margins' slopes, and `binding` guesses which ones bind.
    """
    index, exporting = torch.arange(need.shape[-1]), torch.compiler.is_exporting()
    eye, binding = (index[:, None] == index).double(), equal | binding
    prices, rows = torch.zeros_like(need), torch.arange(need.shape[0])
    for _ in range(2 if exporting else _GUESSES):
        mask = binding.double()
        ridge = eye * (damping[:, None] + 1 - mask)[..., None]
        found = _solve(gram * mask[:, None] * mask[..., None] + ridge, need * mask)
        short = need - (gram @ found[..., None])[..., 0]
        earlier, binding = binding, equal | (torch.where(binding, found, short) > 0)
        if exporting:
            prices = found
            continue
        prices[rows], changed = found, (earlier != binding).any(-1)
        if not changed.any():
            break
        rows, gram, need, damping, binding = (
            t[changed] for t in (rows, gram, need, damping, binding)
        )
    return prices


def _solve(system: Tensor, target: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return torch.linalg.solve_ex(system, target).result.nan_to_num(0, 0, 0)
    # ONNX has no linear solver, so these are conjugate gradients.
    entries = target.shape[-1]
    found, left, way = torch.zeros_like(target), target, target
    size = (left * left).sum(-1, keepdim=True)
    for _ in range(min(entries, 12) if isinstance(entries, int) else 8):
        image = (system * way[:, None]).sum(-1)
        length = size / ((way * image).sum(-1, keepdim=True) + _TINY)
        found, left = found + length * way, left - length * image
        earlier, size = size, (left * left).sum(-1, keepdim=True)
        way = left + size / (earlier + _TINY) * way
    return found


def _length(values: Tensor) -> Tensor:
    return (values * values).sum(-1).sqrt()


def restore_smoothly(rows: Rows, logits: Tensor) -> Tensor:
    """`restore`, with the gradient of a projection along the constraints that bind."""
    found = restore(rows, logits.detach())
    if not logits.requires_grad:
        return found
    with torch.no_grad():
        slopes = rows.jacobian(found)
        unit = _length(slopes) + _TINY
        binding = rows.margins.equal | ((rows(logits) < 0) & (rows(found) < 0.5 * unit))
        slopes = slopes * (binding / unit)[..., None]
        gram = slopes @ slopes.mT + 1e-9 * torch.eye(binding.shape[1], dtype=torch.float64)
        inverse = torch.linalg.solve_ex(gram, slopes).result.nan_to_num(0, 0, 0)
    change = (logits - logits.detach())[..., None]
    return found + (change - inverse.mT @ (slopes @ change))[..., 0]

"""The default network for a problem with beams: it steers those, and rounds improve the rest."""

from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor, nn

from calo.beams.allocation import Beams, named
from calo.beams.layout import BeamLayout
from calo.core.batch import Batch
from calo.core.loops import each_leaf
from calo.core.problem import Problem, space_at
from calo.core.sizes import Sizes
from calo.networks.beams import BeamNetwork
from calo.networks.plan import Plan
from calo.networks.rounds import Rounds, guide


class Steered(nn.Module):
    def __init__(
        self, problem: Problem, plan: Plan, sizes: Sizes, depth: int, width: int, outputs: int
    ) -> None:
        super().__init__()
        self.centre, by_name = plan.centre, {v.name: v for v in problem.variables}
        self.networks = nn.ModuleList(
            BeamNetwork(problem, plan, by_name[name], sizes, depth, width, outputs)
            for name in plan.beams
        )
        # The entries of the other variables, and of each beam's coordinates, have so many axes.
        axes = [len(v.shape) for v in problem.variables if v.name not in plan.beams]
        for form in plan.beams.values():
            axes += [2, 2] + [2] * form.scaled + [3] * form.combined
        self.rounds = (
            Rounds(axes, plan.stages, -(-width // 2), second_order=False) if plan.stages else None
        )

    def forward(
        self, problem: Problem, layouts: list[BeamLayout], site: Batch, logits: Batch, relaxed: bool
    ) -> Iterator[Callable[[], Tensor]]:
        """For each stage, a function that gives its logits, of shape (sites, logits).

        Args:
            logits: the first ones of the other variables.
            relaxed: whether discrete variables are, where a channel depends on them.
        """
        space, coordinates = space_at(problem, site), dict(logits)

        def others(at: Batch, relaxed: bool) -> Batch:
            free = (v for v in problem.variables if v.name in logits)
            return {v.name: v.decode(space.limits[v.name], at[v.name], relaxed) for v in free}

        def as_logits(at: Batch, values: Batch) -> Tensor:
            capped = [name for one in layouts for cap, _ in one.caps for name in cap.ties]
            values = (
                beams.finished(values) if capped or any(one.levels for one in layouts) else values
            )
            return space.join(
                at | {k: beams.encoded(k, values) for k in (*beams.channels, *capped)}
            )

        first = others(logits, relaxed)
        beams, steered = Beams.at(problem, layouts, site, first), {}
        for layout, network in zip(layouts, self.networks, strict=True):
            shape = beams.shape(layout)

            def limited(
                matrices: Tensor, layout: BeamLayout = layout, shape: tuple = shape
            ) -> Tensor:
                values = first | beams.silent | {layout.name: layout.form.as_value(matrices, shape)}
                return layout.form.as_matrices(beams.limited(values)[layout.name], shape)

            at, uplink = network(layout, beams.channels[layout.name], site, shape, limited)
            coordinates |= named(at, layout)
            steered[layout.name] = layout.form, uplink, at, shape

        def proposed() -> Tensor:
            values = {
                k: form.as_value(up.beams(at), shape)
                for k, (form, up, at, shape) in steered.items()
            }
            return as_logits(coordinates, first | values)

        yield proposed
        if self.rounds is not None:
            beams.channels = each_leaf(Tensor.detach, beams.channels)
            score = guide(problem, site, space, self.centre)
            for at in self.rounds(
                {name: values.detach() for name, values in coordinates.items()},
                lambda at: score(beams.finished(beams.values(at, others(at, True), exact=False))),
            ):
                yield partial(lambda at: as_logits(at, beams.values(at, others(at, relaxed))), at)

"""The LightningModule: a training step that survives faults, and what each epoch records."""

import copy
import logging
from collections import Counter
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn.utils import clip_grads_with_norm_, get_total_norm

from calo.analysis.domain import example, has_values, undefined
from calo.core.batch import Batch, count
from calo.core.errors import CaloError, setting
from calo.core.gradients import drop_singular_terms
from calo.core.loops import REFUSALS
from calo.core.ranking import sign
from calo.core.scenario import stream
from calo.files.stored.formats import Document, stamped
from calo.learning.data import SiteData
from calo.learning.losses import Examples, Loss, losses
from calo.learning.muon import Muon
from calo.learning.validation import Record, has_diverged, rank, validated
from calo.models.outline import behaviour
from calo.models.storage import checkpoint_weights, describe
from calo.networks.policy import Policy

log = logging.getLogger(__name__)
FAULTS = "left_out_sites", "left_out_steps", "went_back"
_TRIES = 3  # Of a step, each without the sites that the last one failed at.
_PATIENCE = 4  # So many steps in a row must fail, for the weights to take the blame.
# Each time that training goes back, the learning rate falls by this factor, from at most this one.
_SLOWER, _SAFE_RATE = 0.25, 0.04


class Learner(LightningModule):
    """Trains a policy, and keeps the weights that validate best.

    A site or a step without a finite loss is left out, and a run that diverges goes back to the
    best weights. An epoch's record counts each of these FAULTS that it met.
    """

    def __init__(self, policy: Policy, seed: int, data: SiteData, kinked: bool) -> None:
        super().__init__()
        self.policy, self.recipe, self.seed = policy, policy.recipe, seed
        self.data, self.schedule, self.kinked = data, data.schedule, kinked
        policy.behaviour = behaviour(policy.problem, policy.ranges)
        self.model = stamped("model", describe(policy))  # With it, a checkpoint loads alone.
        self.weights = [one for one in policy.parameters() if one.requires_grad]
        self.optimizer = (
            Muon(self.weights, self.recipe.learning_rate)
            if self.recipe.shared_weights and self.recipe.inputs == "problem"
            else torch.optim.Adam(self.weights, self.recipe.learning_rate, fused=True)
        )
        self.history: list[Record] = []
        self.first_weights = self.best_weights = self.copied_weights()
        self.first: Record | None = None  # The figures of the first weights.
        self.sums: dict[str, Any] = Counter()
        self.steps = self.failures = 0  # Those that were taken, and the failures since the last.
        self.done = 0.0
        # Lightning's closures and logging would cost more than a small network's whole step.
        self.automatic_optimization = False

    def copied_weights(self) -> Batch:
        return copy.deepcopy(self.policy.state_dict())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def validate(self) -> tuple[Record, Tensor] | None:
        self.policy.eval()
        found = validated(self.policy, self.data.validation)
        self.policy.train()
        return found

    def on_train_epoch_start(self) -> None:
        self.rng = stream(self.seed, "estimates", self.schedule.epoch)
        torch.manual_seed(int(self.rng.integers(2**62)))  # For a problem's network with dropout.

    def training_step(self, batch: Examples, batch_index: int) -> None:
        step = self.schedule.epoch * self.schedule.steps_per_epoch + batch_index
        self.done, rate = self.schedule.done(step), self.recipe.learning_rate
        if went_back := self.faults()["went_back"]:
            rate = min(rate, _SAFE_RATE) * _SLOWER**went_back
        rate *= self.schedule.one_cycle(step) if self.recipe.schedule == "one_cycle" else 1
        optimizer: Any = self.optimizers()
        for group in optimizer.param_groups:
            group["lr"] = rate
        some = batch
        for _ in range(_TRIES):
            if (sound := self._learn(some, optimizer)) is None:
                self.sums["left_out_sites"] += count(batch.site) - count(some.site)
                self.steps, self.failures = self.steps + 1, 0
                return
            if sound.all() or not sound.any():
                break
            some = some.take(sound)
        self.sums["left_out_steps"] += 1
        self.failures, self.failed = self.failures + 1, batch.site
        if self.failures == _PATIENCE and self.steps:
            self._go_back()

    def _learn(self, batch: Examples, optimizer: Any) -> Tensor | None:
        """Takes a step for each stage. If that fails, it gives a mask of the sites to try again."""
        try:
            for loss in losses(self.policy, batch, 1 - self.done, self.rng, self.kinked):
                if not (loss.sound.all() and loss.scaled.isfinite() and self._descend(loss)):
                    return loss.sound
                optimizer.step()
        except REFUSALS:
            return has_values(self.policy.problem, batch.site)
        self.sums["loss"] += loss.value.item() * len(loss.scores)
        self.sums["score"] += loss.scores.sum().item()
        self.sums["sites"] += len(loss.scores)
        return None

    def _descend(self, loss: Loss) -> bool:
        """Sets the weights' gradients, and says whether they are finite."""
        for again in (False, True):
            self.policy.zero_grad()
            if again:
                drop_singular_terms(loss.scaled)
            loss.scaled.backward(retain_graph=True)
            derivatives = [one.grad for one in self.weights if one.grad is not None]
            if (norm := get_total_norm(derivatives, foreach=True)).isfinite():
                if self.recipe.clip_norm is not None:
                    clip_grads_with_norm_(self.weights, self.recipe.clip_norm, norm, foreach=True)
                return True
        return False

    def _go_back(self) -> None:
        self.policy.load_state_dict(self.best_weights)
        self.optimizer.state.clear()
        self.sums["went_back"] += 1

    def on_train_epoch_end(self) -> None:
        found = self.validate()
        if not found or self._has_diverged(found[0]):
            self._go_back()
            found = self.validate()
        if not found or not (self.sums["sites"] or self.history):
            site = self.failed if self.failures else self.data.validation[0].site
            raise CaloError(f"Nothing could be learnt, since {_cause(self.policy, site)}")
        sums, (record, gains), sites = self.sums, found, self.sums["sites"]
        own = {"train_loss": record["val_loss"], "train_objective": record["val_objective"]}
        if sites:
            way = sign(self.policy.problem)
            own = {
                "train_loss": sums["loss"] / sites,
                "train_objective": way * sums["score"] / sites,
            }
        self.history.append(own | record | {name: sums[name] for name in FAULTS if sums[name]})
        self.sums, epoch = Counter(), len(self.history)
        self.schedule.epoch = epoch
        if self.best_epoch() == epoch:
            self.best_weights = self.copied_weights()
        self.trainer.should_stop = self.schedule.time_used >= 1
        if isinstance(self.logger, TensorBoardLogger):
            curves = {k.replace("_", "/", 1): v for k, v in self.history[-1].items()}
            self.logger.log_metrics(curves, epoch)
            if len(gains):
                self.logger.experiment.add_histogram("val/gains", gains, epoch)

    def _has_diverged(self, record: Record) -> bool:
        if self.history:
            best = self.history[self.best_epoch() - 1]
            return has_diverged(self.policy, self.first or best, best, record)
        # At a safe rate, a first epoch may rightly end worse than it began, as it explores.
        first = self.first if self.recipe.learning_rate > _SAFE_RATE else None
        return first is not None and has_diverged(self.policy, first, first, record)

    def best_epoch(self) -> int:
        """The first epoch, counted from 1, with most feasible sites, then the best objective."""
        ranks = [rank(self.policy, record) for record in self.history]
        return ranks.index(max(ranks)) + 1

    def faults(self) -> dict[str, int]:
        """How often each of FAULTS has happened so far."""
        records: list[Any] = [*self.history, self.sums]
        return {name: sum(one.get(name, 0) for one in records) for name in FAULTS}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["calo"] = stamped("checkpoint", {"model": self.model, "history": self.history})

    def resume(self, last: Document, best: Document) -> None:
        """Go on after a checkpoint's epoch. Lightning can't, when epochs end by the clock."""
        self.policy.load_state_dict(checkpoint_weights(last))
        self.optimizer.load_state_dict(last["optimizer_states"][0])
        self.history, self.best_weights = last["calo"]["history"], checkpoint_weights(best)
        self.schedule.epoch = len(self.history)


@torch.no_grad()
def _cause(policy: Policy, site: Batch) -> str:
    """Why there is no loss at these sites, as the end of a sentence."""
    every = torch.ones(count(site), dtype=torch.bool)
    try:
        if not (finite := policy.logits(site).isfinite().all(-1).any(0)).all():
            return (
                f"the network's output is NaN or infinite, {example(site, ~finite)}. Look for "
                f"parameters of extreme size, or lower {setting('learning_rate')}."
            )
        masks = undefined(policy.problem, site, policy(site))
    except REFUSALS as error:
        return f"the problem's functions raised {error!r}, {example(site, every)}."
    for what, mask in masks.items():
        if mask.any():
            return (
                f"the {what} is NaN or infinite at the network's allocations, "
                f"{example(site, mask)}. Look for a logarithm or root of a negative number, or a "
                "division by a part that can be 0."
            )
    return f"the objective or its gradient is not finite in training, {example(site, every)}."

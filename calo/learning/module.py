"""The LightningModule: one training step, and what each epoch records."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn.utils import clip_grads_with_norm_, get_total_norm

from calo.core.batch import count
from calo.core.errors import CaloError
from calo.core.gradients import drop_singular_terms
from calo.core.ranking import sign
from calo.core.scenario import stream
from calo.files.stored.formats import stamped
from calo.learning.data import Examples
from calo.learning.losses import losses
from calo.learning.muon import Muon
from calo.models.outline import behaviour
from calo.models.storage import describe
from calo.networks.policy import Policy

_WARM_UP = 0.05


class Learner(LightningModule):
    def __init__(self, policy: Policy, seed: int, steps_per_epoch: int, kinked: bool) -> None:
        super().__init__()
        self.policy, self.recipe, self.seed = policy, policy.recipe, seed
        self.total_steps = steps_per_epoch * self.recipe.epochs
        self.steps_per_epoch, self.kinked = steps_per_epoch, kinked
        policy.behaviour = behaviour(policy.problem, policy.ranges)
        self.model = stamped("model", describe(policy))  # With it, a checkpoint loads alone.
        self.weights = list(policy.parameters())
        self.history: list[dict[str, float]] = []
        # Lightning's closures and logging would cost more than a small network's whole step.
        self.automatic_optimization = False

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.recipe.shared_weights and self.recipe.inputs == "problem":
            return Muon(self.weights, self.recipe.learning_rate)
        return torch.optim.Adam(self.policy.parameters(), self.recipe.learning_rate, fused=True)

    def on_train_epoch_start(self) -> None:
        self.rng = stream(self.seed, "estimates", self.current_epoch)
        torch.manual_seed(int(self.rng.integers(2**62)))  # For a problem's network with dropout.
        self.sums = dict.fromkeys(("train_loss", "train_score", "train_sites", "val_loss"), 0.0)
        self.scores: list[Tensor] = []
        self.solved: list[Tensor] = []
        self.gains: list[Tensor] = []

    def training_step(self, batch: Examples, batch_index: int) -> None:
        recipe, step = self.recipe, self.current_epoch * self.steps_per_epoch + batch_index
        done = step / self.total_steps
        optimizer: Any = self.optimizers()
        if recipe.schedule == "one_cycle":
            rise = min(1.0, (step + 1) / (_WARM_UP * self.total_steps))
            fall = (1 + math.cos(math.pi * done)) / 2
            for group in optimizer.param_groups:
                group["lr"] = recipe.learning_rate * rise * fall
        for loss, scaled, score in losses(self.policy, batch, 1 - done, self.rng, self.kinked):  # noqa: B007
            self._require_finite("loss", loss.item())
            optimizer.zero_grad()
            scaled.backward(retain_graph=True)
            derivatives = [one.grad for one in self.weights if one.grad is not None]
            if not (norm := get_total_norm(derivatives, foreach=True)).isfinite():
                optimizer.zero_grad()
                drop_singular_terms(scaled)
                scaled.backward()
                derivatives = [one.grad for one in self.weights if one.grad is not None]
                norm = get_total_norm(derivatives, foreach=True)
            if recipe.clip_norm is not None:
                clip_grads_with_norm_(self.weights, recipe.clip_norm, norm, foreach=True)
            optimizer.step()
        self.sums["train_loss"] += loss.item() * len(score)
        self.sums["train_score"] += score.sum().item()
        self.sums["train_sites"] += len(score)

    def validation_step(self, batch: Examples, batch_index: int) -> None:
        *_, (loss, _, score) = losses(self.policy, batch)
        problem = self.policy.problem
        solved = torch.ones_like(score, dtype=torch.bool)
        if problem.estimate or problem.constraints or not self.recipe.straight_through:
            allocation = self.policy(batch.site)
            score = sign(problem) * problem.evaluate(batch.site, allocation)
            solved = problem.feasible(batch.site, allocation) if problem.constraints else solved
        self.sums["val_loss"] += loss.item() * count(batch.site)
        self.scores.append(score)
        self.solved.append(solved)
        if batch.reference_score is not None:
            if problem.constraints:
                solved = solved & problem.feasible(batch.site, batch.reference)
            self.gains += [(score - batch.reference_score)[solved]] if solved.any() else []

    def on_train_epoch_end(self) -> None:
        sums, scores, way = self.sums, torch.cat(self.scores), sign(self.policy.problem)
        solved = torch.cat(self.solved)
        record = {
            "train_loss": sums["train_loss"] / sums["train_sites"],
            "train_objective": way * sums["train_score"] / sums["train_sites"],
            "val_loss": sums["val_loss"] / len(scores),
            "val_objective": way * (scores[solved] if solved.any() else scores).mean().item(),
        }
        if self.policy.problem.constraints:
            record["val_feasible"] = solved.double().mean().item()
        self._require_finite("validation loss", record["val_loss"] + record["val_objective"])
        if self.gains:
            record["val_gain"] = torch.cat(self.gains).mean().item()
        self.history.append(record)
        if isinstance(self.logger, TensorBoardLogger):
            epoch = len(self.history)
            self.logger.log_metrics({k.replace("_", "/"): v for k, v in record.items()}, epoch)
            if self.gains:
                self.logger.experiment.add_histogram("val/gains", torch.cat(self.gains), epoch)

    def best_epoch(self) -> int:
        """The first epoch, counted from 1, with most feasible sites, then the best objective."""
        way = sign(self.policy.problem)
        scores = [(one.get("val_feasible", 1), way * one["val_objective"]) for one in self.history]
        return scores.index(max(scores)) + 1

    def _require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise CaloError(
                f"The {what} is {value} in epoch {self.current_epoch + 1}, so training stopped. "
                "Lower model.learning_rate, and check that the objective and its gradient are "
                "finite for every feasible allocation."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["calo"] = stamped("checkpoint", {"model": self.model, "history": self.history})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["calo"]["history"]

"""What Lightning, validation, TensorBoard and checkpoints add to a bare loop; a run's memory."""

import tempfile
import time
from types import SimpleNamespace

from measure import measure

# First, since a child's peak starts from its parent's size.
with tempfile.TemporaryDirectory() as folder:
    seconds, peak_gb = measure("-m", "calo.train", "model=8x256", "data=rural", cwd=folder)
print(f"model=8x256 data=rural, whole run: {seconds:.1f} s, peak {peak_gb:.2f} GB")


def fit_overhead():
    import torch
    from lightning.pytorch import Trainer

    from calo.paper import CaloModule, LinkDataModule

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    data, epochs = LinkDataModule(), 20
    data.setup("fit")

    def bare(module, folder):
        module.trainer = SimpleNamespace(datamodule=data)
        module.setup("fit")
        optimizer = module.configure_optimizers()
        for _ in range(epochs):
            for batch in data.train_dataloader():
                optimizer.zero_grad()
                module._loss_and_rate(batch)[0].mean().backward()
                optimizer.step()

    def full(module, folder):
        options = {"enable_progress_bar": False, "enable_model_summary": False}
        Trainer(max_epochs=epochs, default_root_dir=folder, **options).fit(module, data)

    best_s = {bare: float("inf"), full: float("inf")}
    for fit in [bare, full] * 3:
        module = CaloModule()
        with tempfile.TemporaryDirectory() as folder:
            start_s = time.perf_counter()
            fit(module, folder)
            best_s[fit] = min(best_s[fit], time.perf_counter() - start_s)
    ratio = best_s[full] / best_s[bare]
    print(f"fit {best_s[full]:.2f} s, bare loop {best_s[bare]:.2f} s, ratio {ratio:.2f}")


fit_overhead()

"""Lightning's automatic optimisation, with each iterate logged to Lightning's own writer."""

import argparse

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader, TensorDataset

import torchopt_ls as tls


class Regressor(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))

    def training_step(self, batch, index):
        return torch.nn.functional.mse_loss(self.network(batch[0]), batch[1])

    def configure_optimizers(self):
        return tls.BFGS(self.parameters(), max_iter=10, callbacks=[tls.TensorBoardLogger(self.logger)])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
x = torch.linspace(-3, 3, 200)[:, None]
logger = TensorBoardLogger("runs", name="lightning")
trainer = lightning.Trainer(
    max_epochs=2 if options.quick else 20, logger=logger, devices=1, log_every_n_steps=1
)
trainer.fit(Regressor(), DataLoader(TensorDataset(x, x.sin()), batch_size=200))
print(f"final loss {trainer.optimizers[0].result.loss:.2e}")

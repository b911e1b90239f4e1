import lightning
import pytest
import skorch
import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from ..support import the_eight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


def data():
    X = torch.randn(96, 3, generator=torch.Generator().manual_seed(0))
    return X, X.sum(dim=1, keepdim=True).tanh()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1))


def error(model):
    X, y = data()
    return nn.functional.mse_loss(model.cpu()(X), y).item()


def loader():
    return DataLoader(TensorDataset(*data()), batch_size=48)


class Lit(lightning.LightningModule):
    def __init__(self, method):
        super().__init__()
        self.method, self.network = method, network()

    def training_step(self, batch, index):
        return nn.functional.mse_loss(self.network(batch[0]), batch[1])

    def configure_optimizers(self):
        return self.method(self.parameters(), max_iter=2)


@the_eight
def test_lightning_trains_and_resumes(method, device, tmp_path):
    def fit(epochs, **resume):
        trainer, module = (
            lightning.Trainer(max_epochs=epochs, accelerator=device.type, devices=1, **QUIET),
            Lit(method),
        )
        trainer.fit(module, loader(), **resume)
        return trainer, error(module.network)

    fit(3)[0].save_checkpoint(tmp_path / "half.ckpt")
    assert fit(6, ckpt_path=tmp_path / "half.ckpt")[1] == fit(6)[1] < 0.15 * error(network())


@the_eight
def test_skorch(method, device):
    X, y = data()
    settings = {"lr": 0.1, "max_epochs": 30, "batch_size": -1, "train_split": None, "verbose": 0}
    net = skorch.NeuralNetRegressor(network(), optimizer=method, device=device.type, **settings).fit(X, y)
    assert error(net.module_) < 0.15 * error(network())


@the_eight
def test_accelerate(method, device):
    accelerator, model = Accelerator(cpu=not torch.cuda.is_available()), network()
    model, optimizer, batches = accelerator.prepare(model, method(model.parameters(), max_iter=2), loader())
    for X, y in (batch for _ in range(6) for batch in batches):

        def closure(X=X, y=y):
            optimizer.zero_grad()
            loss = nn.functional.mse_loss(model(X), y)
            accelerator.backward(loss)
            return loss

        optimizer.step(closure)
    assert error(model) < 0.15 * error(network())

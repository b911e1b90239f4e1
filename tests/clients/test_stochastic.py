"""``StochasticLineSearch`` inside training frameworks."""

import copy
import re
from pathlib import Path

import lightning
import pytest
import skorch
import torch
import transformers
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchopt_ls as tls

from .test_frameworks import QUIET, Lit, data, error, network

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
MANUAL = Path(__file__).parents[2] / "docs" / "training.md"


def loader():
    return DataLoader(TensorDataset(*data()), batch_size=8)


class Searching(Lit):
    def configure_optimizers(self):
        return self.method(self.parameters())


@pytest.mark.parametrize(
    "settings", [{}, {"gradient_clip_val": 0.1}, {"accumulate_grad_batches": 2}], ids=str
)
def test_lightning_trains_and_resumes(settings, device, tmp_path):
    def fit(epochs, **resume):
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator=device.type, devices=1, **QUIET, **settings
        )
        module = Searching(tls.StochasticLineSearch)
        trainer.fit(module, loader(), **resume)
        return trainer, error(module.network)

    fit(5)[0].save_checkpoint(tmp_path / "half.ckpt")
    assert fit(10, ckpt_path=tmp_path / "half.ckpt")[1] == fit(10)[1] < 0.1 * error(network())


def test_skorch(device):
    settings = {"lr": 1, "max_epochs": 10, "batch_size": 8, "train_split": None, "verbose": 0}
    net = skorch.NeuralNetRegressor(
        network(), optimizer=tls.StochasticLineSearch, device=device.type, **settings
    )
    assert error(net.fit(*data()).module_) < 0.1 * error(network())


def test_accelerate(device):
    accelerator, model = Accelerator(cpu=not torch.cuda.is_available()), network()
    optimizer = tls.StochasticLineSearch(model.parameters())
    model, optimizer, batches = accelerator.prepare(model, optimizer, loader())
    for X, y in (batch for _ in range(10) for batch in batches):

        def closure(X=X, y=y):
            optimizer.zero_grad()
            loss = nn.functional.mse_loss(model(X), y)
            accelerator.backward(loss)
            return loss

        optimizer.step(closure)
    assert error(model) < 0.1 * error(network())


def small_bert():
    torch.manual_seed(0)
    sizes = {"vocab_size": 8, "hidden_size": 16, "intermediate_size": 16}
    config = transformers.BertConfig(num_hidden_layers=1, num_attention_heads=1, **sizes)
    return transformers.BertForSequenceClassification(config)


TOKENS = torch.randint(1, 8, (256, 4), generator=torch.Generator().manual_seed(0))
LABELS = (TOKENS[:, 0] > 4).long()
ROWS = [{"input_ids": tokens, "labels": label} for tokens, label in zip(TOKENS, LABELS, strict=True)]


def arguments(folder, **settings):
    quiet = {"report_to": [], "disable_tqdm": True, "dataloader_pin_memory": False}
    return transformers.TrainingArguments(folder, use_cpu=True, **quiet, **settings)


@pytest.mark.parametrize("accumulated", [1, 2])
def test_the_manuals_recipe_for_trainer_trains_and_resumes(accumulated, tmp_path):
    names = {"tls": tls}
    exec(re.search(r"```python\n(import transformers.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[1], names)
    settings = arguments(tmp_path, max_steps=100, save_steps=50, gradient_accumulation_steps=accumulated)
    whole, resumed = small_bert(), small_bert()
    names["SearchTrainer"](whole, settings, train_dataset=ROWS).train()
    names["SearchTrainer"](resumed, settings, train_dataset=ROWS).train(str(tmp_path / "checkpoint-50"))
    assert (whole.eval()(TOKENS).logits.argmax(dim=1) == LABELS).all()
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_nesterov_in_trainer_is_torchs_sgd(tmp_path):
    settings = arguments(tmp_path, max_steps=8, weight_decay=0.1, save_strategy="no")
    ours = small_bert()
    theirs = copy.deepcopy(ours)
    for model, method, more in ((ours, tls.Nesterov, {}), (theirs, torch.optim.SGD, {"nesterov": True})):
        maker = method, {"lr": 0.1, "momentum": 0.9, **more}
        transformers.Trainer(model, settings, train_dataset=ROWS, optimizer_cls_and_kwargs=maker).train()
    assert not torch.equal(ours.classifier.weight, small_bert().classifier.weight)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())

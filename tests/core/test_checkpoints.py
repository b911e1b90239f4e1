import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchopt_ls as tls

from ..stored import OBJECTIVES, OPTIMISERS, checkpoint, fresh, resume
from ..support import assert_close, leaf

ROOT = Path(__file__).parents[2]
FORMAT_1 = ROOT / "tests" / "format1" / "states.pt"
every_optimiser = pytest.mark.parametrize("name", OPTIMISERS)
IN_NEW_PROCESS = """
import sys, torch
from tests.stored import resume
torch.set_num_threads(1)
saved = torch.load(sys.argv[1], weights_only=True)
ends = {name: resume(name, state, sys.argv[2])[0] for name, state in saved.items()}
print([name for name in saved if not torch.equal(ends[name], saved[name]["next"])])
"""


def test_resumes_bit_for_bit_in_a_new_process(tmp_path, device):
    torch.save({name: checkpoint(name, device) for name in OPTIMISERS}, tmp_path / "states.pt")
    command = [sys.executable, "-c", IN_NEW_PROCESS, tmp_path / "states.pt", str(device)]
    assert subprocess.check_output(command, cwd=ROOT, text=True).strip() == "[]"


@every_optimiser
def test_a_state_shares_nothing_and_converts_its_dtype(name, device):
    saved = checkpoint(name, device)
    for _ in range(2):  # the first resumed run must not have changed the state
        assert torch.equal(resume(name, saved, device)[0], saved["next"])
    assert_close(resume(name, saved, device, torch.float32)[0], saved["next"], 2e-3)


@every_optimiser
def test_format_1_still_loads(name, device):
    saved = torch.load(FORMAT_1, weights_only=True)["optimisers"][name]
    theta, optimizer = resume(name, saved, device)
    assert_close(theta, saved["next"], 1e-7)
    assert optimizer.state_dict()["state"][0]["n_iter"] == 3 + optimizer.result.iterations


@pytest.mark.parametrize("name", OBJECTIVES)
def test_format_1_objectives_still_load(name, device):
    saved, model = torch.load(FORMAT_1, weights_only=True)["objectives"][name], OBJECTIVES[name]().to(device)
    model.load_state_dict(saved["model"])
    assert model().item() == pytest.approx(saved["loss"], rel=1e-10)
    assert sum(tensor.numel() for tensor in model.state_dict().values()) <= 10  # no data


def test_a_foreign_state_is_refused_and_changes_nothing(device):
    saved = checkpoint("BFGS", device)
    model, optimizer = fresh("BFGS", device)
    optimizer.step(model)
    foreign = {
        "from SR1": checkpoint("SR1", device)["optimizer"],
        "shapes": tls.BFGS([leaf([0.0] * 4, device)], lr=0.1).state_dict(),
        "not saved by": torch.optim.LBFGS(model.parameters()).state_dict(),
        "format version 2": {**saved["optimizer"], "format_version": 2},
    }
    for message, state in foreign.items():
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    optimizer.step(model)
    assert torch.equal(model.theta(), saved["next"])


def test_parameters_may_be_cast_or_frozen_between_steps(device):
    model, optimizer = fresh("LBFGS", device, torch.float32)
    optimizer.step(model)
    optimizer.step(model.double())
    held = model.intercept.requires_grad_(False).item()
    assert optimizer.solve(model).grad_norm < 1e-9
    assert model.intercept.item() == held

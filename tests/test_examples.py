"""The examples, the code in the manual, and that in the docstrings all run."""

import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.embeddings import TEXT_MODEL

from .core.test_distributed import LOOPBACK

ROOT = Path(__file__).parents[1]
SHOWS = {
    "curve_fit": r"frequency +(2\.9|3\.0)",
    "decay_map": r"256 problems(.|\n)*of the truth: 0\.9",
    "fine_tuning": r"before: held-out loss 0\.(6[89]|7).*\nafter: held-out loss 0\.[345]",
    "fixed_step_or_search": r"75\.222063(.|\n)*75\.060161",
    "large_logistic": r"CONVERGED(.|\n)*intercept -(1\.0|0\.9)",
    "learnt_penalty": r"step 0: .* loss 1\..*\nstep 15: .* loss 0\.[56]",
    "linear_probe": r"best(.|\n)*new process: 0\.(8[5-9]|9)",
    "majorise_minimise": r"(never rising(.|\n)*){3}",
    "newton_basins": r"default\n([GL ]+\n){4}",
    "physics_informed": r"LevenbergMarquardt: relative error \d\.\de-(0[5-9]|1\d)",
    "ranking": r"p\nOak(.|\n)*home advantage",
    "robust_regression": r"median +[\d.]+ \+ (1\.9|2\.0)",
    "rosenbrock_orders": r"Newton .* order (1\.[5-9]|2\.[01])",
    "training_loop": r"epoch 3: accuracy 0\.9",
    "with_lightning": r"final loss \d\.\d+e-0[3-9]",
}
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def require_pretrained_model():
    from transformers import AutoConfig

    try:
        AutoConfig.from_pretrained(TEXT_MODEL)
    except OSError:
        pytest.skip(f"{TEXT_MODEL} cannot be downloaded")


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"several_processes"})
)
def test_example(name, tmp_path, monkeypatch, capsys):
    if name == "fine_tuning":
        require_pretrained_model()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert f"({name}.py)" in (ROOT / "examples" / "README.md").read_text(encoding="utf-8")
    assert re.search(SHOWS[name], capsys.readouterr().out)


def test_torchrun_example():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    command = [*launcher, f"--master-port={port}", ROOT / "examples" / "several_processes.py", "--quick"]
    assert "differ by 0.0000" in subprocess.check_output(command, env=LOOPBACK, text=True, timeout=200)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "page"})

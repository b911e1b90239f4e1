import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

# Two workers share the machine, and the problems are tiny.
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=8,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Without a GPU there are no CUDA cases, and one test in test_devices.py is skipped to say so."""
    return torch.device(request.param)


@pytest.fixture
def public_data():
    """A folder of data that is not shipped. docs/contributing.md lists its files."""
    folder = Path(os.environ.get("TORCHOPT_LS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set TORCHOPT_LS_DATA to the folder of public data")
    return folder


@pytest.fixture
def embeddings(request):
    """Reads ``"digits"`` or ``"artworks"`` from the public data, as float32 rows and their classes."""

    def read(name):
        (path,) = request.getfixturevalue("public_data").glob(f"{name}_*.npz")
        with np.load(path) as stored:
            return stored["X"].astype("float32"), stored["y"]

    return read


@pytest.fixture(scope="session")
def lazy():
    """A device in the CPU build that refuses to mix with CPU tensors."""
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    return torch.device("lazy")

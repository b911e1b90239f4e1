"""The state of the global random streams, so that a closure can be called again with the same draws."""

from __future__ import annotations

import random
from collections.abc import Iterable

import numpy as np
import torch

ACCELERATORS = ("cuda", "mps", "xpu")


class RandomState:
    """torch's streams on the CPU and on ``devices``, and optionally Python's and NumPy's, which are slow."""

    def __init__(self, devices: Iterable[torch.device], *, beyond_torch: bool = False) -> None:
        self.on_cpu = torch.get_rng_state()
        self.on_devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type in ACCELERATORS
        }
        self.others = (random.getstate(), np.random.get_state(legacy=False)) if beyond_torch else None

    def restore(self) -> None:
        torch.set_rng_state(self.on_cpu)
        for device, state in self.on_devices.items():
            torch.get_device_module(device).set_rng_state(state, device)
        if self.others is not None:
            random.setstate(self.others[0])
            np.random.set_state(self.others[1])

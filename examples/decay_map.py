"""A map of decay times, with standard errors, from a noisy stack of images: one fit for each pixel."""

import sys

import torch
from matplotlib.figure import Figure

import torchopt_ls as tls

torch.manual_seed(0)
size = 16 if "--quick" in sys.argv else 128
echoes = torch.linspace(5, 120, 16)  # milliseconds
across = torch.linspace(-1, 1, size)
radius = torch.hypot(across[:, None], across)
true_times = torch.where(radius < 0.4, 80.0, 35.0)
images = (1.2 - 0.5 * radius)[..., None] * torch.exp(-echoes / true_times[..., None])
images += 0.02 * torch.randn_like(images)


def residuals(x, signal):
    amplitude, time = x
    return amplitude * torch.exp(-echoes / time) - signal


start = torch.tensor([1.0, 50.0])
fits = tls.least_squares(residuals, start[None, None], (images,), batch_dims=2, bounds=([0, 1], [None, 500]))
times = fits.x[..., 1]
errors = fits.covariance()[..., 1, 1].sqrt()
print(fits)
print(f"within two errors of the truth: {((times - true_times).abs() < 2 * errors).float().mean():.2f}")

figure = Figure(figsize=(8, 3.2), layout="constrained")
for axes, values, title in zip(
    figure.subplots(1, 2), (times, errors), ("Decay time", "Standard error"), strict=True
):
    figure.colorbar(axes.imshow(values.numpy()), label="ms")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("decay_map.png")

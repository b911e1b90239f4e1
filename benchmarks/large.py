"""The optimisers on pictures, and the dense methods on thousands of unknowns."""

import statistics
import time
import warnings

import scipy.optimize
import torch
from sklearn.datasets import load_sample_image

import torchopt_ls as tls

from .memory import TensorMemory


def median_seconds(*actions):
    """The actions take turns, so that all meet the same load on the machine."""
    times = [[] for _ in actions]
    for _ in range(3):
        for action, own in zip(actions, times, strict=True):
            start = time.perf_counter()
            action()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def smoothing(size):
    noisy = torch.randn(size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def solve():
        x = torch.zeros_like(noisy, requires_grad=True)
        optimizer = tls.LevenbergMarquardt([x], solver="cg")
        return optimizer.solve(lambda: [x - noisy, 3 * x.diff(dim=0), 3 * x.diff(dim=1)])

    with TensorMemory() as memory:
        status = solve().status.name
    (seconds,) = median_seconds(solve)
    print(f"Smoothing {size**2:,} pixels: {status} in {seconds:.1f} s, with {memory.peak / 1e6:.0f} MB")


def deblurring(size):
    sharp = (2 * torch.tensor(load_sample_image("china.jpg")[:size, :size].mean(axis=2)) / 255 - 0.5).clamp(
        0, 1
    )
    kernel, ends = torch.softmax(-torch.arange(-3.0, 4.0).double().square() / 4, dim=0), {}

    def blur(x):
        for _ in range(2):
            x = sum(weight * x[shift : len(x) - 6 + shift] for shift, weight in enumerate(kernel)).T
        return x

    torch.manual_seed(0)
    seen = blur(sharp) + 0.01 * torch.randn(size - 6, size - 6)

    def loss(x):
        variation = (x.diff(dim=0)[:, 1:].square() + x.diff(dim=1)[1:].square() + 1e-4).sqrt().sum()
        return (blur(x) - seen).square().sum() + 0.002 * variation

    def ours():
        x = torch.full_like(sharp, 0.5, requires_grad=True)
        ends["ours"] = tls.LBFGS([x], bounds=(0, 1)).solve(lambda: loss(x), max_eval=100).loss

    def for_scipy(values):
        x = torch.tensor(values).view_as(sharp).requires_grad_()
        (value := loss(x)).backward()
        return value.item(), x.grad.numpy().ravel()

    def theirs():
        settings = {"jac": True, "bounds": scipy.optimize.Bounds(0, 1), "options": {"maxfun": 100}}
        ends["SciPy"] = scipy.optimize.minimize(for_scipy, [0.5] * size**2, method="L-BFGS-B", **settings).fun

    own, peer = median_seconds(ours, theirs)
    print(f"Deblurring {size**2:,} pixels, 100 calls: {own:.1f} s, SciPy {peer:.1f} s; losses {ends}")


def dense_methods(size):
    curvatures = torch.logspace(0, 4, size, dtype=torch.float64)

    def solver(method, **settings):
        def solve():
            x = torch.zeros_like(curvatures, requires_grad=True)
            method([x], **settings).solve(lambda: curvatures.dot((x - 1).square()), max_iter=100)

        return solve

    plain, watched, sr1 = median_seconds(solver(tls.BFGS), solver(tls.BFGS, callbacks=[id]), solver(tls.SR1))
    figures = f"BFGS {10 * plain:.1f}, with a callback {10 * watched:.1f}, SR1 {10 * sr1:.1f}"
    print(f"{size:,} unknowns, ms an iteration: {figures}")


def run(options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tls.ConvergenceWarning)
        smoothing(30 if options.quick else 500)
        deblurring(30 if options.quick else 320)
        dense_methods(200 if options.quick else 2000)

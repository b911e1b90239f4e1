"""A damped oscillation fitted by Levenberg-Marquardt, with standard errors."""

import argparse

import torch

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()


def curve(b, t):
    return b[0] * torch.exp(-b[1] * t) * torch.cos(b[2] * t)


torch.manual_seed(0)
t = torch.linspace(0, 6, 100 if options.quick else 1000, dtype=torch.float64)
truth = [2.0, 0.5, 3.0]
y = curve(truth, t) + 0.05 * torch.randn_like(t)

b = torch.tensor([1.0, 1.0, 2.0], dtype=torch.float64, requires_grad=True)
optimizer = tls.LevenbergMarquardt([b])
print(optimizer.solve(lambda: curve(b, t) - y))
errors = optimizer.standard_errors(lambda: curve(b, t) - y)
for name, value, error, true in zip(("amplitude", "decay", "frequency"), b, errors, truth, strict=True):
    print(f"{name:10} {value:.4f} +- {error:.4f} (true: {true})")

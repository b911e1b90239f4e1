"""A ridge penalty that is learnt by gradient descent on held-out rows, through the fit itself."""

import sys

import torch
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss

import torchopt_ls as tls

torch.manual_seed(0)
X = torch.randn(600, 30, dtype=torch.float64)
y = (X[:, :5].sum(dim=1) + 2 * torch.randn(600) > 0).double()
training, held_out = slice(100), slice(100, None)


def ridge_logistic(coef, log_penalty):
    return log_loss(X[training] @ coef, y[training], reduction="sum") + log_penalty.exp() / 2 * coef.dot(coef)


log_penalty = torch.tensor(-2.0, dtype=torch.float64, requires_grad=True)
descent = torch.optim.Adam([log_penalty], lr=0.3)
coef = X.new_zeros(30)
for step in range(16 if "--quick" in sys.argv else 61):
    coef = tls.minimize(ridge_logistic, coef, (log_penalty,), differentiable=True).x
    loss = log_loss(X[held_out] @ coef, y[held_out])
    if step % 15 == 0:
        print(f"step {step}: penalty {log_penalty.exp().item():.3g}, held-out loss {loss.item():.3f}")
    descent.zero_grad()
    loss.backward()
    descent.step()

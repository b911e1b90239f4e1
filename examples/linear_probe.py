"""From a small network's embeddings of digits, through a sweep of the penalty, to a saved head."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from sklearn.datasets import load_digits

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

torch.manual_seed(0)
images, labels = (torch.tensor(part, device=options.device) for part in load_digits(return_X_y=True))
images = images.float() / 16

# The network learns only to reconstruct the images. It never sees a label.
encoder = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.Tanh())
network = torch.nn.Sequential(encoder, torch.nn.Linear(32, 64)).to(options.device)
optimizer = tls.LBFGS(network.parameters(), max_iter=30 if options.quick else 200)
optimizer.step(lambda: (network(images) - images).square().mean())
embeddings = encoder(images).detach()

probe = tls.MultinomialRegression(embeddings[:1300], labels[:1300])
print(tls.fit_path(probe, l2=4 if options.quick else 10, progress=True))

SERVE = """
import sys, torch, torchopt_ls as tls
head, (embeddings, labels) = tls.load("head.pt").to(sys.argv[1]), torch.load("unseen.pt", sys.argv[1])
print(f"accuracy in a new process: {(head.predict(embeddings) == labels).float().mean():.3f}")
"""
with tempfile.TemporaryDirectory() as folder:
    probe.predictor().save(Path(folder, "head.pt"))
    torch.save((embeddings[1300:], labels[1300:]), Path(folder, "unseen.pt"))
    print(subprocess.check_output([sys.executable, "-c", SERVE, options.device], cwd=folder, text=True))

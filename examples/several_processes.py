"""One network and one logistic regression, each trained on rows spread over the ranks.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/several_processes.py

With --device cuda it uses NCCL and one GPU for each rank.
"""

import argparse
import os

import torch
import torch.distributed as dist

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
options = parser.parse_args()

device = torch.device(options.device)
if device.type == "cuda":  # NCCL needs each rank's GPU to be the current one, and to hold its tensors
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
rank, group = dist.get_rank(), dist.group.WORLD
torch.manual_seed(rank)
X = torch.randn(500 if options.quick else 50_000, 3, device=device)
y = (torch.rand(len(X), device=device) < X.sum(dim=1).sigmoid()).float()

network = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(3, 1, device=device))
optimizer = tls.LBFGS(network.parameters(), process_group=group)
optimizer.solve(lambda: tls.BinomialLoss()(network(X), y))

model = tls.LogisticRegression(X, y)
tls.fit(model, process_group=group)
if rank == 0:
    print(f"the two fits differ by {(network.module.weight[0] - model.coef).abs().max():.5f}")
dist.destroy_process_group()

"""One network and one logistic regression, each trained on rows spread over the ranks.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/several_processes.py
"""

import argparse

import torch
import torch.distributed as dist

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

dist.init_process_group("gloo")
rank, group = dist.get_rank(), dist.group.WORLD
torch.manual_seed(rank)
X = torch.randn(500 if options.quick else 50_000, 3)
y = (torch.rand(len(X)) < X.sum(dim=1).sigmoid()).float()

network = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(3, 1))
optimizer = tls.LBFGS(network.parameters(), process_group=group)
optimizer.solve(lambda: tls.BinomialLoss()(network(X), y))

model = tls.LogisticRegression(X, y)
tls.fit(model, process_group=group)
if rank == 0:
    print(f"the two fits differ by {(network.module.weight[0] - model.coef).abs().max():.5f}")
dist.destroy_process_group()

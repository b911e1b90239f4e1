"""Where Newton's method ends on a mixture density, from each start: plain, then safeguarded."""

import argparse

import torch

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()


def ending(start, settings):
    model = tls.functions.NormalMixture(start)
    optimizer = tls.DampedNewton(model.parameters(), maximize=True, max_iter=30, **settings)
    optimizer.step(model)
    if not optimizer.result.converged or optimizer.result.loss < 0.01:
        return "."
    if tls.theory.classify(model).kind == "saddle":
        return "s"
    return "G" if model.x[0] > 1 else "L"


grid = torch.linspace(-1, 2.5, 4 if options.quick else 20).tolist()
print("G: global maximum, L: local maximum, s: saddle, dot: wandered off")
for title, settings in (("plain", {"modification": None, "line_search": None}), ("default", {})):
    print(title, *(" ".join(ending((x, y), settings) for x in grid) for y in reversed(grid)), sep="\n")

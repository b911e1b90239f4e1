"""Five methods on Rosenbrock's function, with the order of convergence that each shows."""

import argparse
from functools import partial

import torchopt_ls as tls

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()

_, L, _ = curvature = tls.theory.curvature(tls.functions.Rosenbrock((1.0, 1.0)))
print(f"At the optimum the condition number is {curvature.condition:.0f}.")
methods = {
    "descent": partial(tls.GradientDescent, lr=1 / L),
    "heavy ball": partial(tls.HeavyBall, lr=1 / L, momentum=0.9),
    "Nesterov": partial(tls.Nesterov, lr=1 / L, momentum=0.9),
    "BFGS": tls.BFGS,
    "Newton": tls.DampedNewton,
}


def path_of(method):
    model = tls.functions.Rosenbrock()
    path = [model.x.detach().clone()]
    optimizer = method(model.parameters(), max_iter=300 if options.quick else 20_000)
    optimizer.callbacks.append(lambda record: path.append(model.x.detach().clone()))
    optimizer.step(model)
    return path


paths = {name: path_of(method) for name, method in methods.items()}
for name, path in paths.items():
    errors = [(x - 1).norm() for x in path]
    order, rate = tls.theory.observed_convergence(errors)
    print(
        f"{name:11}{len(path) - 1:6} iterations, error {errors[-1]:.1e}, order {order:.2f}, rate {rate:.4g}"
    )
print("Newton's order is 2 in the limit; float64 runs out three iterations after it sets in.")
tls.plot_path(tls.functions.Rosenbrock().value, paths).savefig("rosenbrock_orders.png")

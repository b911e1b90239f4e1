"""Classic test problems, most from Moré, Garbow and Hillstrom (1981), with their published minima."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Classic:
    name: str
    loss: Callable
    start: tuple
    minima: tuple  # the loss at each local minimum that a method may fairly reach

    def solved(self, x):
        """Within 1e-12 of a zero minimum, or within the six published digits of another."""
        value = float(self.loss(x.detach().double()))
        return any(abs(value - best) <= (1e-5 * abs(best) or 1e-12) for best in self.minima)


PROBLEMS = []


def problem(start, *minima, squares=True):
    def register(function):
        loss = (lambda x: joined(function(x)).square().sum()) if squares else function
        PROBLEMS.append(Classic(function.__name__, loss, tuple(map(float, start)), minima or (0.0,)))
        return function

    return register


def joined(parts):
    return torch.cat([part.reshape(-1) for part in parts]) if isinstance(parts, tuple) else parts


def upto(count, x):
    return torch.arange(1, count + 1, dtype=x.dtype, device=x.device)


@problem((-1.2, 1))
def rosenbrock(x):
    return 10 * (x[1::2] - x[0::2] ** 2), 1 - x[0::2]


@problem((0.5, -2), 0.0, 48.9842537)
def freudenstein_roth(x):
    return -13 + x[0] + ((5 - x[1]) * x[1] - 2) * x[1], -29 + x[0] + ((x[1] + 1) * x[1] - 14) * x[1]


@problem((0, 1))
def powell_badly_scaled(x):
    return 1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001


@problem((1, 1))
def brown_badly_scaled(x):
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem((1, 1))
def beale(x):
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - torch.stack([x[1], x[1] ** 2, x[1] ** 3]))


@problem((0.3, 0.4), 124.362182)
def jennrich_sampson(x):
    i = upto(10, x)
    return 2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp()


@problem((-1, 0, 0))
def helical_valley(x):
    turn = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return 10 * (x[2] - 10 * turn), 10 * (x[:2].square().sum().sqrt() - 1), x[2]


@problem((1, 1, 1), 8.21487731e-3)
def bard(x):
    y = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
    u = upto(15, x)
    return x.new_tensor(y) - x[0] - u / ((16 - u) * x[1] + torch.minimum(u, 16 - u) * x[2])


@problem((0.4, 1, 0), 1.12793277e-8)
def gaussian(x):
    half = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    t = (8 - upto(15, x)) / 2
    return x[0] * (-x[1] * (t - x[2]) ** 2 / 2).exp() - x.new_tensor([*half, 0.3989, *half[::-1]])


@problem((0.02, 4000, 250), 87.9458552)
def meyer(x):
    y = [
        34780,
        28610,
        23650,
        19630,
        16370,
        13720,
        11540,
        9744,
        8261,
        7030,
        6005,
        5147,
        4427,
        3820,
        3307,
        2872,
    ]
    return x[0] * (x[1] / (45 + 5 * upto(16, x) + x[2])).exp() - x.new_tensor(y)


@problem((5, 2.5, 0.15))
def gulf(x):
    t = upto(99, x) / 100
    return (-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]).exp() - t


@problem((0, 10, 20))
def box_3d(x):
    t = upto(10, x) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@problem((3, -1, 0, 1))
def powell_singular(x):
    a, b, c, d = x[0::4], x[1::4], x[2::4], x[3::4]
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@problem((-3, -1, -3, -1))
def wood(x):
    valleys = 10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]
    return *valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5


@problem((0.25, 0.39, 0.415, 0.39), 3.07505604e-4)
def kowalik_osborne(x):
    y = x.new_tensor([0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
    u = x.new_tensor([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return y - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])


@problem((25, 5, -5, -1), 85822.2016)
def brown_dennis(x):
    t = upto(20, x) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@problem((0.5, 1.5, -1, 0.01, 0.02), 5.46489470e-5)
def osborne(x):
    y = [844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580]
    y += [558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406]
    t = 10 * (upto(33, x) - 1)
    return x.new_tensor(y) / 1000 - x[0] - x[1] * (-t * x[3]).exp() - x[2] * (-t * x[4]).exp()


@problem((1, 2, 1, 1, 1, 1), 0.0, 5.65565e-3)
def biggs_exp6(x):
    t = upto(13, x) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@problem([0] * 9, 1.39976e-6)
def watson(x):
    degrees = upto(len(x), x) - 1
    powers = (upto(29, x) / 29)[:, None] ** degrees
    return powers[:, :-1] @ (degrees * x)[1:] - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@problem((-1.2, 1) * 10)
def extended_rosenbrock(x):
    return rosenbrock(x)


@problem((3, -1, 0, 1) * 3)
def extended_powell(x):
    return powell_singular(x)


@problem(range(1, 11), 7.08765e-5)
def penalty_one(x):
    return 1e-5**0.5 * (x - 1), x.dot(x) - 0.25


@problem([0.5] * 10, 2.93660e-4)
def penalty_two(x):
    i, grown = upto(10, x), (x / 10).exp()
    pairs = grown[1:] + grown[:-1] - (i[1:] / 10).exp() - (i[:-1] / 10).exp()
    return x[0] - 0.2, 1e-5**0.5 * pairs, 1e-5**0.5 * (grown[1:] - math.exp(-0.1)), (11 - i).dot(x * x) - 1


@problem([1 - j / 10 for j in range(1, 11)])
def variably_dimensioned(x):
    total = upto(10, x).dot(x - 1)
    return x - 1, total, total**2


@problem([0.1] * 10, 0.0, 2.79506e-5)
def trigonometric(x):
    return 10 - x.cos().sum() + upto(10, x) * (1 - x.cos()) - x.sin()


@problem([0.5] * 10, 0.0, 1.0)
def brown_almost_linear(x):
    return x[:-1] + x.sum() - 11, x.prod() - 1


@problem([j / 11 * (j / 11 - 1) for j in range(1, 11)])
def boundary_value(x):
    padded = torch.nn.functional.pad(x, (1, 1))
    return 2 * x - padded[:-2] - padded[2:] + (x + upto(10, x) / 11 + 1) ** 3 / 242


@problem([-1] * 10)
def broyden_tridiagonal(x):
    padded = torch.nn.functional.pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@problem([1] * 10, 190 / 41)
def linear_rank_one(x):
    return upto(20, x) * upto(10, x).dot(x) - 1


@problem([j / 9 for j in range(1, 9)], 3.51687e-3)
def chebyquad(x):
    previous, current, means = torch.ones_like(x), 2 * x - 1, []
    for degree in range(1, 9):
        means.append(current.mean() + (0 if degree % 2 else 1 / (degree**2 - 1)))
        previous, current = current, 2 * (2 * x - 1) * current - previous
    return tuple(means)


@problem([0] * 10, squares=False)
def quadratic_condition_1e12(x):
    return (10 ** ((upto(10, x) - 1) * 12 / 9)).dot((x - 1) ** 2)


@problem([0] * 6, squares=False)
def hilbert(x):
    i = upto(6, x)
    return (x - 1) @ (1 / (i[:, None] + i - 1)) @ (x - 1)


@problem((3, -2, 1), squares=False)
def quartic(x):
    return (x**4).sum()


@problem((0, 0))
def himmelblau(x):
    return x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7

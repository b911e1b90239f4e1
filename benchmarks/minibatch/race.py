"""Held-out loss and time, as ratios to those of AdamW at its best rate."""

import statistics
from dataclasses import replace
from functools import partial

import torch

import torchopt_ls as tls

from .loop import train
from .tasks import CLASSIFIERS, HELD_OUT, TUNING

SEEDS = 3
WEIGHT_DECAY = 0.01  # AdamW's default, which every method gets


def adamw(rate, task):
    return partial(torch.optim.AdamW, lr=rate)


def schedule_free(rate, task):
    from schedulefree import AdamWScheduleFree

    return partial(AdamWScheduleFree, lr=rate, weight_decay=WEIGHT_DECAY, warmup_steps=task.steps // 20)


def prodigy():
    from prodigyopt import Prodigy

    return partial(Prodigy, weight_decay=WEIGHT_DECAY)


def mean_loss(task, make, seeds, **loop):
    return statistics.mean(train(task, make, seed, **loop).loss for seed in seeds)


def tuned(task, method, seeds, **loop):
    """The mean loss at the best of five rates, and its place among them. Only the best two get every seed."""
    makers = [method(task.lowest_rate * 10 ** (place / 2), task) for place in range(5)]
    first = [train(task, make, seeds[0], **loop).loss for make in makers]
    finalists = sorted(range(5), key=first.__getitem__)[:2]
    others = {
        place: [train(task, makers[place], seed, **loop).loss for seed in seeds[1:]] for place in finalists
    }
    return min((statistics.mean([first[place], *others[place]]), place) for place in finalists)


def ratios(task, seeds, device):
    decayed, place = tuned(task, adamw, seeds, decay=True, warm_up=True, device=device)
    constant, constant_place = tuned(task, adamw, seeds, warm_up=True, device=device)
    print(f"  AdamW: {decayed:.4g} at rate {place + 1} of 5")
    print(f"  AdamW, no decay: {constant:.4g} at rate {constant_place + 1} of 5")
    loss_of = partial(mean_loss, task, seeds=seeds, device=device)
    return {
        "ours": loss_of(tls.StochasticLineSearch, decay=True) / decayed,
        "Prodigy": loss_of(prodigy(), decay=True) / decayed,
        "schedule-free, tuned": tuned(task, schedule_free, seeds, device=device)[0] / decayed,
        "ours, no decay": loss_of(tls.StochasticLineSearch) / constant,
        "Prodigy, no decay": loss_of(prodigy()) / constant,
    }


def listed(figures):
    return "; ".join(f"{name} {value:.3f}" for name, value in figures.items())


def sized(tasks, options):
    return {name: replace(task, steps=20) if options.quick else task for name, task in tasks.items()}


def losses(options):
    seeds = range(1 if options.quick else SEEDS)
    for half, tasks in (("Tuning half", TUNING), ("Held-out half", HELD_OUT)):
        rows = []
        for name, task in sized(tasks, options).items():
            print(name)
            rows.append(ratios(task, seeds, options.device))
            print(f"  {listed(rows[-1])}", flush=True)
        for title, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
            print(
                f"{half}, {title}: {listed({name: summary(row[name] for row in rows) for name in rows[0]})}"
            )


def costs(options):
    """The two optimisers take turns, so that both meet the same load on the machine."""
    for name, task in sized(TUNING | HELD_OUT, options).items():
        run = partial(train, task, decay=True, device=options.device)
        peer = adamw(10 * task.lowest_rate, task)
        pairs = [(run(tls.StochasticLineSearch, seed), run(peer, seed)) for seed in range(SEEDS)]
        ratio = statistics.median(ours.seconds / theirs.seconds for ours, theirs in pairs)
        calls = statistics.median(ours.calls for ours, _ in pairs)
        print(f"{name}: {ratio:.2f} times AdamW's time, {calls:.2f} calls a step", flush=True)


def methods(options):
    """The optimisers that were made for one loss, beside AdamW at its default rate."""
    makers = {
        "ArmijoGD": tls.ArmijoGD,
        "InterpolatingLineSearch": tls.InterpolatingLineSearch,
        "HeavyBall": tls.HeavyBall,
        "Nesterov": tls.Nesterov,
        "LBFGS(max_iter=1)": partial(tls.LBFGS, max_iter=1),
    }
    for name, task in sized(CLASSIFIERS, options).items():
        run = partial(train, task, device=options.device)
        peer = [run(torch.optim.AdamW, seed).accuracy for seed in range(SEEDS)]
        print(f"{name}: AdamW's accuracy {min(peer):.3f} to {max(peer):.3f}")
        for method, make in makers.items():
            runs = [run(make, seed) for seed in range(SEEDS)]
            points = [100 * (ours.accuracy - theirs) for ours, theirs in zip(runs, peer, strict=True)]
            calls = max(ours.calls for ours in runs)
            print(
                f"  {method}: {min(points):+.1f} to {max(points):+.1f} points, {calls:.2f} calls", flush=True
            )

"""The experiments, as lists of runs."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch

import torch_hpr as hpr

from . import problems
from .methods import FOR_IMAGES, FOR_SIGNALS, WITHOUT_LEARNING
from .tuning import image_key, read_settings, signal_key

FLOOR = "true support"


@dataclass(frozen=True)
class Plan:
    trials: int = 50
    ratios: tuple[int, ...] = tuple(range(1, 11))
    budgets: tuple[int, ...] = (10, 30, 100, 300, 1000)
    phantoms: int = 3
    shape: tuple[int, int] | None = None
    levels: slice | None = None


QUICK = Plan(trials=5, ratios=(2, 6), budgets=(10, 100), phantoms=1, shape=(24, 20), levels=slice(1, 2))


@dataclass(frozen=True)
class Run:
    keys: dict
    draw: Callable[[], problems.Trials]
    solve: Callable[[problems.Trials], torch.Tensor]

    def figures(self):
        trials = self.draw()
        with _Counter(type(trials.op)) as counter:
            start = time.perf_counter()
            errors = trials.errors(self.solve(trials))
            seconds = time.perf_counter() - start
        return {
            "trials": len(errors),
            "success": f"{(errors < problems.SUCCESS).float().mean():.2f}",
            "error": f"{errors.median():.3e}",
            "iterations": round(counter.products / 2 / len(errors)),
            "seconds": f"{seconds / len(errors):.3g}",
        }


class _Counter:
    """Counts the products of one signal with A or its adjoint, for all operators of a class."""

    def __init__(self, kind):
        self._kind, self._originals, self.products = kind, (kind.forward, kind.adjoint), 0

    def __enter__(self):
        def counted(function, shape):
            def call(op, values):
                self.products += values.numel() // torch.Size(getattr(op, shape)).numel()
                return function(op, values)

            return call

        self._kind.forward, self._kind.adjoint = map(counted, self._originals, ("signal_shape", "measurement_shape"))
        return self

    def __exit__(self, *_):
        self._kind.forward, self._kind.adjoint = self._originals


def runs(plan, seed):
    settings = read_settings()

    def solving(methods, name, key, **more):
        return lambda trials: methods[name](trials.b, trials.op, **settings[key].get(name, {}), **more)

    for field in problems.FIELDS:
        for noise in problems.SIGNAL_NOISES:
            case = {"case": field, "noise": noise, "level": 0.1}
            for ratio in plan.ratios:
                draw = partial(problems.signals, seed, field, (noise,), ratio, plan.trials)
                keys, key = {"experiment": "signals", **case, "ratio": ratio}, signal_key(field, noise, ratio)
                yield Run(keys | {"method": FLOOR}, draw, _on_the_true_support)
                yield from (Run(keys | {"method": n}, draw, solving(FOR_SIGNALS, n, key)) for n in FOR_SIGNALS)

            draw, key = (
                partial(problems.signals, seed, field, (noise,), 6, plan.trials // 5),
                signal_key(field, noise, 6),
            )
            for name in WITHOUT_LEARNING:
                for budget in plan.budgets:
                    keys = {"experiment": "convergence", **case, "ratio": 6, "budget": budget, "method": name}
                    # A round of these two takes ten steps.
                    yield Run(
                        keys, draw, solving(FOR_SIGNALS, name, key, max_iter=budget // (10 if "LAD" in name else 1))
                    )

    for noise, levels in problems.IMAGE_LEVELS.items():
        for kind in problems.IMAGES:
            for level in levels[plan.levels or slice(None)]:
                draw = partial(problems.images, seed, kind, [(noise, level)], plan.phantoms, plan.shape)
                keys, key = (
                    {"experiment": "images", "case": kind, "noise": noise, "level": level},
                    image_key(kind, noise, level),
                )
                yield from (Run(keys | {"method": n}, draw, solving(FOR_IMAGES, n, key)) for n in FOR_IMAGES)


def _on_the_true_support(trials):
    """The default solver, given only the columns of the true non-zeros, and started at the truth."""
    support = (trials.x != 0).nonzero()[:, 1].reshape(len(trials.x), -1)
    op = hpr.DenseOperator(trials.op.matrix[:, support].movedim(1, 0))
    values = hpr.HuberL12PR().solve(trials.b, op, x0=trials.x.gather(1, support)).x
    return torch.zeros_like(trials.x).scatter(1, support, values)

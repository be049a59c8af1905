"""How often `trusted` tells wrong results from right ones, and how good the error bars are."""

from collections import Counter
from statistics import median

import torch
import trials
from common import print_header, print_row, seeded, timed

import torch_hpr as hpr
from torch_hpr.verdict import assess

TRIALS = 50
# A result is wrong over this error and twice the floor. It is right under the second, or within 1.5 times the floor.
WRONG, EXACT = 0.2, 0.01
# Under this floor there is no noise for the error bars to see.
NOISELESS = 1e-3
# With this floor, even a fit that starts at the truth is no picture of it.
USELESS = 0.5


def share_covered(trial, x, deviation):
    """Of the part of the truth that the operator sees."""
    scene = trial.scene
    truth = scene.inverse(scene.op.adjoint(scene.op(scene.x))) if scene.band_limited else scene.x
    turn = (scene.visible(x).conj() * scene.visible(truth)).sum().sgn()
    return float(((turn * x - truth).abs() <= 2 * deviation).float().mean())


def run(family, rng, bars):
    """Counts of the verdicts. The figures of the error bars go into `bars`."""
    tally = Counter()
    for _ in range(TRIALS):
        trial = family(rng)
        solution, seconds = timed(hpr.HuberL12PR(domain=trial.domain).solve, trial.b, trial.op)
        error, floor, trusted = trial.error(solution.x), trial.floor(), bool(solution.trusted)
        if error > max(WRONG, 2 * floor):
            tally.update(wrong=1, wrong_trusted=trusted, named=int(solution.status) > hpr.Status.UNLINKED_PARTS)
        elif error < max(EXACT, 1.5 * floor):
            tally.update(right=1, right_doubted=not trusted, useless=not trusted and floor > USELESS)
            tally.update(by_luck=int(solution.status) in (hpr.Status.CONJUGATE_FITS, hpr.Status.UNLINKED_PARTS))
            if floor > NOISELESS and trial.op is trial.scene.op:
                found, cost = timed(hpr.uncertainty, trial.b, trial.op, solution)
                covered = share_covered(trial, solution.x, found.deviation)
                bars.append((trusted, float(found.error) / error, covered, cost / seconds))
            if trusted:
                tally.update(solving=seconds, judging=timed(assess, solution.x, trial.b, trial.op, None)[1])
    return Counter({name: float(value) for name, value in tally.items()})


def print_tally(name, tally):
    def share(part, whole):
        return f"{tally[part]:.0f} of {tally[whole]:.0f}" if tally[whole] else ""

    cost = f"{tally['judging'] / tally['solving']:.0%}" if tally["solving"] else ""
    print_row(name, share("wrong_trusted", "wrong"), share("named", "wrong"), share("right_doubted", "right"), cost)


if __name__ == "__main__":
    seed = seeded(__doc__).initial_seed()
    torch.set_grad_enabled(False)
    print_header("family", "wrong, but trusted", "wrong, with a cure named", "right, but not trusted", "cost")
    bars, total = [], Counter()
    for family in trials.SEEN + trials.UNSEEN:
        tally = run(family, torch.Generator().manual_seed(seed), bars)
        print_tally(family.__name__.replace("_", " ") + "*" * (family in trials.UNSEEN), tally)
        total += tally
    print_tally("all", total)
    print(f"\nOf the right results not trusted, {total['useless']:.0f} have a floor over {USELESS}, ", end="")
    print(f"and {total['by_luck']:.0f} a conjugate or a free phase that fits as well.")

    print_header("right results with noise", "expected over true error: 0.5 to 2", "within two deviations", "cost")
    for name, rows in (("all", bars), ("trusted", [row for row in bars if row[0]])):
        _, ratios, covered, costs = zip(*rows, strict=True)
        within, mean = sum(0.5 <= ratio <= 2 for ratio in ratios) / len(rows), sum(covered) / len(rows)
        print_row(
            f"{name}: {len(rows)}", f"{within:.0%}", f"{mean:.0%}", f"{median(costs):.1f}, at most {max(costs):.1f}"
        )

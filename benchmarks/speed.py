"""Time to the same accuracy, start included, against peers whose step and count are tuned. Run it alone."""

import warnings
from functools import partial
from itertools import islice, product

import torch
from common import fastest, print_header, print_row, seeded
from study import peer, problems

import torch_hpr as hpr
from torch_hpr import baselines, simulate

ACCURACY, MOST_STEPS = 1e-5, 400


def is_accurate(trials, x, share=1.0):
    return bool((trials.errors(x) <= ACCURACY).float().mean() >= share)


def tuned_deepinv(trials):
    """The cheapest call that brings nine samples in ten to the accuracy. Ours must bring all."""
    # The settings are chosen on a few samples, and the count is then found on all.
    few = problems.Trials(trials.b[:20], trials.op, trials.x[:20]) if trials.x.ndim == 2 else stand_ins(trials)

    def count(trials, settings, most):
        steps = islice(peer.iterates(trials.b, trials.op, *peer.physics_of(trials.op), **settings), int(most))
        return next((number for number, x in enumerate(steps, 1) if is_accurate(trials, x, 0.9)), None)

    best, least = None, MOST_STEPS
    steps = (0.4, 0.5, 0.6, 0.7, 0.8) if trials.x.ndim == 2 else (0.9, 1.0, 0.7)
    for step, start_steps, shift in product(steps, (3, 10, 30), (1.5, 3.0)):
        settings = {"step": step, "start_steps": start_steps, "shift": shift}
        # A step of the start costs about half a step of the descent.
        if number := count(few, settings, max(least - start_steps / 2, 0)):
            best, least = settings, number + start_steps / 2
    physics, number = peer.physics_of(trials.op), count(trials, best, 2 * MOST_STEPS)
    return lambda: next(islice(peer.iterates(trials.b, trials.op, *physics, **best), number - 1, None))


def stand_ins(trials):
    """Two small images like these."""
    return problems.images("tuning", "hi", [("none", 0)], 2) if trials.x[0].numel() > 10**4 else first(trials, 2)


def first(trials, count):
    return problems.Trials(trials.b[:count], trials.op, trials.x[:count])


def tuned_baseline(method, steps, trials, domain):
    """As for deepinv, or None if no setting gets there."""
    few, best, least = first(trials, 2), None, 900
    for step, cut in product(steps, (2.5, 3.0, 4.0)):
        run = partial(method, domain=domain, step=step, cut=cut)
        if number := fewest_steps(run, few, least):
            best, least = run, number
    number = best and fewest_steps(best, trials, 900, least * 0.8)
    return number and partial(best, trials.b, trials.op, max_iter=number // 5 * 5)


def fewest_steps(run, trials, most, least=10):
    """Within a tenth, and rounded in the peer's favour."""
    if not is_accurate(trials, run(trials.b, trials.op, max_iter=most), 0.9):
        return None
    while most > 1.1 * least:
        middle = round((most * least) ** 0.5)
        reached = is_accurate(trials, run(trials.b, trials.op, max_iter=middle), 0.9)
        least, most = (least, middle) if reached else (middle, most)
    return round(least)


def race(label, trials, theirs, domain="auto"):
    calls = [partial(hpr.HuberL12PR(domain=domain, tol=tol), trials.b, trials.op) for tol in (None, 3e-6)]
    assert is_accurate(trials, calls[0]())
    if not theirs:
        print_row(label, "not reached", f"{fastest(calls[0], repeats=1)[0]:.3g}", "", "")
        return
    peers, default, looser = fastest(theirs, *calls, repeats=10 if trials.b.numel() > 10**4 else 50)
    loose_ratio = f"{peers / looser:.1f}" if is_accurate(trials, calls[1]()) else "not reached"
    print_row(label, f"{peers:.3g}", f"{default:.3g}", f"{peers / default:.1f}", loose_ratio)


def against_the_papers_algorithm(rng):
    """Both are stopped once nine samples in ten are within 1e-5 of the F that the two end at."""
    print_header("the same F", '`"mm"` (s)', '`"accelerated"` (s)', "ratio", "if ours runs to its default `tol`")
    for name, dtype in problems.FIELDS.items():
        op = simulate.gaussian_operator(768, 128, dtype=dtype, generator=rng)
        x = simulate.sparse_signal(128, 12, 32, dtype=dtype, generator=rng)
        # Signals of norm about 1, which suit the paper's constants.
        b = simulate.measure(x / 12**0.5, op, "type2", generator=rng)

        def solve(method, steps=None, history=False, b=b, op=op):
            solver = hpr.HuberL12PR(2.6e-3, 0.112, method=method, sparsity=12, max_iter=steps)
            return solver.solve(b, op, history=history)

        histories = {method: solve(method, history=True).history for method in ("mm", "accelerated")}
        goal = torch.maximum(*(history[:, -1:] for history in histories.values())) * (1 + 1e-5)
        calls = [
            partial(solve, method, int(((history <= goal).float().mean(0) >= 0.9).nonzero()[0]))
            for method, history in histories.items()
        ]
        slow, fast, default = fastest(*calls, partial(solve, "accelerated"), repeats=15)
        print_row(f"32 {name} signals", f"{slow:.3g}", f"{fast:.3g}", f"{slow / fast:.1f}", f"{slow / default:.1f}")


if __name__ == "__main__":
    rng = seeded(__doc__)
    seed, clean = rng.initial_seed(), [("none", 0)]
    warnings.simplefilter("ignore", hpr.RecoveryWarning)
    torch.set_grad_enabled(False)
    header = "peer (s)", "ours (s)", "ratio", "with `tol=3e-6`"

    print_header("clean, against deepinv", *header)
    for label, trials in {
        "256 signals": problems.signals(seed, "complex", ("none",), 6, 256),
        "32 images of 72 × 60": problems.images(seed, "hi", clean, 32),
        "one image of 512 × 512": problems.images(seed, "hi", clean, 1, (512, 512)),
        "one signal": problems.signals(seed, "complex", ("none",), 6, 1),
    }.items():
        race(label, trials, tuned_deepinv(trials))

    print_header("8 images of 72 × 60, Type III at η = 0.15", *header)
    trials = problems.images(seed, "hi", [("type3", 0.15)], 8)
    peers = {"M-RWF": (baselines.m_rwf, (1.8, 2.4)), "M-MRAF": (baselines.m_mraf, (12.0, 18.0))}
    for (name, (method, steps)), domain in product(peers.items(), ("complex", "real")):
        race(f"{name}, {domain}", trials, tuned_baseline(method, steps, trials, domain), domain)
    against_the_papers_algorithm(rng)

"""The time of one iteration, in units of a bare product with A and one with its adjoint. Run it on an idle machine."""

import torch
from common import fastest, print_header, print_row, seeded

import torch_hpr as hpr
from torch_hpr import simulate

ITERATIONS = 50


def cost(solver, b, op, x0):
    """Whole calls are timed, so the ratio includes the checks, the start and the report."""
    iterations = float(solver.solve(b, op, x0=x0).iterations.float().mean())
    x = torch.ones(len(b), *op.signal_shape, dtype=torch.complex64)

    def bare():
        for _ in range(ITERATIONS):
            op.adjoint(op(x))

    solving, products = fastest(lambda: solver.solve(b, op, x0=x0), bare, repeats=3)
    return f"{solving / iterations / (products / ITERATIONS):.2f}"


if __name__ == "__main__":
    rng = seeded(__doc__)
    print_header("images, 4 masks", "self-tuning", "given lam and alpha")
    for count, shape in [(32, (72, 60)), (1, (512, 512))]:
        x = torch.stack([simulate.phantom("hi", shape, generator=rng) for _ in range(count)])
        op = hpr.CodedDiffraction.random(shape, 4, rng)
        b = simulate.measure(x, op, "type3", 0.2, generator=rng)
        given = hpr.HuberL12PR(1e-8, 0.1, tol=0, max_iter=2 * ITERATIONS)
        costs = cost(hpr.HuberL12PR(), b, op, None), cost(given, b, op, torch.ones(shape))
        print_row(f"{count} × {shape[0]} × {shape[1]}", *costs)

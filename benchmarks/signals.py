"""The solver on sparse signals: the reference answers, the paper's noise models, and changes of unit."""

import torch
from common import DATA, print_header, print_row, seeded
from scipy.io import loadmat
from study.problems import FIELDS

import torch_hpr as hpr
from torch_hpr import simulate

SIZE, SPARSITY, TRIALS = 128, 12, 200


def problem(ratio, noise, dtype, rng):
    op = simulate.gaussian_operator(ratio * SIZE, SIZE, TRIALS, dtype=dtype, generator=rng)
    x = simulate.sparse_signal(SIZE, SPARSITY, TRIALS, dtype=dtype, generator=rng)
    return simulate.measure(x, op, noise, 0.1, generator=rng), op, x


def references():
    print_header("reference file", "`mm`", "`accelerated`")
    for file in sorted((DATA / "reference").glob("*.mat")):
        data = loadmat(file, squeeze_me=True)
        errors = []
        for method in ("mm", "accelerated"):
            solver = hpr.HuberL12PR(data["lam"], data["alpha"], method=method, sparsity=SPARSITY)
            errors.append(hpr.relative_error(solver(data["b"], hpr.DenseOperator(data["A"])), data["x_reference"]))
        print_row(file.stem, *errors)


def recovery(rng):
    print_header("noise", "n/p", "real: success", "median error", "complex: success", "median error")
    for noise, ratio in [("type3", 1), ("type3", 2), ("type3", 4), ("type3", 10), ("type1", 6), ("type2", 6)]:
        cells = []
        for dtype in FIELDS.values():
            b, op, x = problem(ratio, noise, dtype, rng)
            errors = hpr.relative_error(hpr.HuberL12PR().solve(b, op).x, x)
            cells += [f"{(errors < 5e-3).float().mean():.1%}", errors.median()]
        print_row(noise, str(ratio), *cells)


def units(rng):
    changes = [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e-3), (1.0, 1e3)]
    print_header("median change of the answer", "b × 1e-12", "b × 1e12", "A × 1e-3", "A × 1e3")
    for noise in ("type3", "type2"):
        b, op, _ = problem(4, noise, torch.complex64, rng)
        solver = hpr.HuberL12PR()
        plain = solver(b, op)
        answers = [solver(b * gain, hpr.DenseOperator(op.matrix * size)) * size / gain**0.5 for gain, size in changes]
        print_row(noise, *(hpr.relative_error(answer, plain).median() for answer in answers))


if __name__ == "__main__":
    rng = seeded(__doc__)
    references()
    recovery(rng)
    units(rng)

"""The shipped "scalar" network against the paper's algorithm, at the same number of products with A or its adjoint."""

import torch
from common import image_sets, print_header, print_row, seeded

import torch_hpr as hpr
from torch_hpr import simulate

LAMS = (0, 1e-5, 1e-4, 1e-3)


class Counted(hpr.CodedDiffraction):
    products = 0

    def forward(self, x):
        self.products += 1
        return super().forward(x)

    def adjoint(self, z):
        self.products += 1
        return super().adjoint(z)


def papers_error(b, op, x, products):
    """In its favour: its refused trials are free, and lam and alpha are the best for the truth.

    It starts from a flat image, because its own start fails with 4 masks.
    """
    # Its constants assume entries of variance 1 and a signal of norm about 1.
    norms = x.norm(dim=(1, 2), keepdim=True)
    gain = x[0].numel() ** 0.5
    op, b = hpr.CodedDiffraction(op.masks * gain), b * (gain / norms[..., None]) ** 2
    start = torch.full(op.signal_shape, 1 / gain)
    solvers = [
        hpr.HuberL12PR(lam, alpha, method="mm", max_iter=products // 2) for lam in LAMS for alpha in (0.1345, 1.345)
    ]
    return min(hpr.relative_error(solver.solve(b, op, x0=start).x * norms, x, 2).mean() for solver in solvers)


if __name__ == "__main__":
    rng = seeded(__doc__)
    torch.set_grad_enabled(False)
    net, sets = hpr.UnrolledHPR.from_pretrained("scalar"), image_sets(rng)
    print_header("mean error: network / paper", *sets)
    for label, share in (("clean", 0), ("Type III, η = 0.2", 0.2)):
        cells = []
        for x in (images[:2] for images in sets.values()):
            op = Counted.random(x.shape[1:], 4, rng)
            b = simulate.measure(x, op, "type3", share, generator=rng)
            op.products = 0
            ours = hpr.relative_error(net(b, op), x, 2).mean()
            cells.append(f"{ours:.1e} / {papers_error(b, op, x, op.products):.1e}")
        print_row(label, *cells)
    print(f"\n{op.products} products")

"""Learn lam and alpha for one kind of data, by gradient descent through the solver."""

import torch

import torch_hpr as hpr
from torch_hpr import simulate


def main(steps=80):
    rng = torch.Generator().manual_seed(0)
    op = simulate.gaussian_operator(384, 64, generator=rng)

    def draw(count):
        x = torch.nn.functional.normalize(simulate.sparse_signal(64, 6, count, generator=rng), dim=-1)
        return simulate.measure(x, op, "type2", 0.1, generator=rng), x

    # Their logarithms are learned, which keeps both positive.
    logs = torch.tensor([0.1, 3.0]).log().requires_grad_()
    optimiser = torch.optim.Adam([logs], lr=0.1)

    def error(b, x):
        lam, alpha = logs.exp()
        return hpr.relative_error(hpr.HuberL12PR(lam, alpha)(b, op), x).mean()

    held_out = draw(64)
    before = error(*held_out).item()
    for _ in range(steps):
        optimiser.zero_grad()
        error(*draw(32)).log().backward()
        optimiser.step()
    after = error(*held_out).item()
    print("lam {:.3f}, alpha {:.3f}:".format(*logs.exp().tolist()), f"error {before:.4f} -> {after:.4f}")
    return before, after


if __name__ == "__main__":
    main()

"""Learn the thresholds of a wavelet prior, by gradient descent through the solver."""

import torch

import torch_hpr as hpr

SHAPE, PHOTONS = (32, 32), 20


def main(steps=30):
    rng = torch.Generator().manual_seed(0)
    op = hpr.CodedDiffraction.random(SHAPE, 4, rng)

    def draw(count):
        x = torch.stack([hpr.simulate.phantom("cell", SHAPE, generator=rng) for _ in range(count)])
        return torch.poisson(PHOTONS * op.intensity(x), rng) / PHOTONS, x

    # One for each level, finest first, in deviations of the noise. Learning their logarithms keeps them positive.
    logs = torch.zeros(4, requires_grad=True)
    optimiser = torch.optim.Adam([logs], lr=0.1)

    def error(b, x):
        solver = hpr.HuberL12PR(domain="nonnegative", prior=hpr.priors.Sparse("wavelets", logs.exp()))
        return hpr.relative_error(solver.solve(b, op).x, x, ndim=2).mean()

    held_out = draw(4)
    before = error(*held_out).item()
    for _ in range(steps):
        optimiser.zero_grad()
        error(*draw(4)).log().backward()
        optimiser.step()
    after = error(*held_out).item()
    print("cutoffs", ", ".join(f"{cutoff:.1f}" for cutoff in logs.exp()), f"error {before:.4f} -> {after:.4f}")
    return before, after


if __name__ == "__main__":
    main()

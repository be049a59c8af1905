"""Learn coded masks end to end, so that a kind of image is recovered better under detector noise."""

import torch

import torch_hpr as hpr
from torch_hpr import simulate

SHAPE = (16, 16)


def main(steps=150):
    rng = torch.Generator().manual_seed(0)
    # A phase plate can only delay the light, so the angles are what is learned.
    angles = (2 * torch.pi * torch.rand(4, *SHAPE, generator=rng)).requires_grad_()
    optimiser = torch.optim.Adam([angles], lr=0.05)
    solver = hpr.HuberL12PR(lam=0, alpha=0.1, domain="real", tol=1e-5)

    def draw(count):
        images = torch.stack([simulate.phantom("cell", SHAPE, generator=rng) for _ in range(count)])
        return images, 0.01 * torch.randn(count, *angles.shape, generator=rng)

    def error(images, noise):
        op = hpr.CodedDiffraction(torch.exp(1j * angles))
        return hpr.relative_error(solver(op.intensity(images) + noise, op), images, ndim=2).mean()

    held_out = draw(32)
    before = error(*held_out).item()
    for _ in range(steps):
        optimiser.zero_grad()
        error(*draw(16)).log().backward()
        optimiser.step()
    after = error(*held_out).item()
    print(f"error {before:.4f} with random masks, {after:.4f} with learned ones")
    return before, after


if __name__ == "__main__":
    main()

"""Recover an object through your own optics: here, near-field patterns at several distances behind a diffuser."""

import torch

import torch_hpr as hpr
from torch_hpr import simulate


def main(size=64):
    rng = torch.Generator().manual_seed(0)
    diffuser = torch.exp(2j * torch.pi * torch.rand(size, size, generator=rng))
    frequencies = torch.fft.fftfreq(size)
    distances = torch.tensor([7.0, 16, 29, 41, 58]).reshape(-1, 1, 1)  # wavelength × distance, in pixels²
    fresnel = torch.exp(-1j * torch.pi * distances * (frequencies[:, None] ** 2 + frequencies**2))

    def propagate(x):
        return torch.fft.ifft2(fresnel * torch.fft.fft2(diffuser * x))

    op = hpr.FunctionOperator(propagate, (size, size))  # the adjoint comes from autograd

    angle = simulate.smooth_phase((size, size), generator=rng)
    truth = simulate.phantom("hi", (size, size), generator=rng) * torch.exp(1j * angle)
    b = simulate.measure(truth, op, "type3", 0.1, generator=rng)
    valid = torch.rand(size, size, generator=rng) > 0.02  # pixels known to be bad

    solution = hpr.HuberL12PR().solve(b.masked_fill(~valid, torch.nan), op, valid=valid)
    error = hpr.relative_error(solution.x, truth, ndim=2).item()
    print(f"error {error:.1e}, outliers {solution.outliers.float().mean():.1%}")
    print(hpr.Status(int(solution.status)).advice)
    return error


if __name__ == "__main__":
    main()

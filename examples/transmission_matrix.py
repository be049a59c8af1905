"""Recover the transmission matrix of a scattering medium from intensities alone, and focus through it.

Each camera pixel sees |row · pattern|², so each row is one problem, and all rows share the patterns.

- A row is complex, whatever the patterns are, so the domain must be complex.
- Patterns of ±1, as a micromirror device shows them, give a row and its conjugate the same intensities. Half of the
  rows then come back conjugated, and `solve` says so. Patterns that also shift the phase by 90° settle it.
- Each row keeps a global phase of its own. That does not matter for a focus on one pixel. To shape the field over
  several pixels, tie their phases together by further measurements, such as a defocused image.
"""

import torch

import torch_hpr as hpr

MODES, PIXELS, PATTERNS, PHOTONS = 64, 32, 512, 200


def focus_quality(patterns: torch.Tensor, medium: torch.Tensor, rng: torch.Generator) -> tuple[float, hpr.Status]:
    """The mean brightness of a focus on each pixel, as a share of the best possible, and the commonest status."""
    op = hpr.DenseOperator(patterns)
    b = torch.poisson(PHOTONS / MODES * op.intensity(medium), rng)
    b[torch.rand(b.shape, generator=rng) < 0.02] = b.max()  # saturated readings
    solution = hpr.HuberL12PR(domain="complex").solve(b, op)
    focusing = solution.x.conj().sgn()
    brightness = (medium * focusing).sum(1).abs().square() / medium.abs().sum(1).square()
    return float(brightness.mean()), hpr.Status(int(solution.status.mode().values))


def main() -> dict[str, tuple[float, hpr.Status]]:
    rng = torch.Generator().manual_seed(0)
    medium = torch.randn(PIXELS, MODES, dtype=torch.complex64, generator=rng)
    signs = torch.randn(PATTERNS, MODES, generator=rng).sign()
    quarter_turns = torch.randint(2, signs.shape, generator=rng)
    choices = {"±1": signs, "±1 and ±i": signs * 1j**quarter_turns}
    return {name: focus_quality(patterns, medium, rng) for name, patterns in choices.items()}


if __name__ == "__main__":
    for name, (quality, status) in main().items():
        print(f"Patterns of {name}: foci reach {quality:.0%} of the best. {status.name}: {status.advice}.")

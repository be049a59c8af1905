"""The direct methods of in-line holography. Each inverts a linearised model, with χ = πλd|f|² for a plane at d."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor
from torch.fft import fft2, ifft2
from torch.nn.functional import avg_pool2d, pad

from .._common import TensorLike, conjugate_gradients, ratio
from ..data import Problem
from ..operators import OperatorLike, Propagation, frequencies, plane_waves
from .harness import check_constants, checked_estimate

# Of the mean intensity. Less has no useful logarithm, and carries no phase.
_DARKEST = 1e-3
# The transport of intensity is solved to this relative residual,
_TOLERANCE = 1e-4
# or for so many iterations, which even a hard aperture does not need.
_MOST_ITERATIONS = 100


def ctf(
    b: TensorLike,
    op: OperatorLike,
    valid: TensorLike | None = None,
    *,
    domain: str = "auto",
    delta_over_beta: float | None = None,
    regularisation: float | tuple[float, float] = (1e-3, 1e-1),
) -> Tensor:
    """The contrast transfer function of a weak specimen x = exp(a + iφ), inverted by least squares (Cloetens, 1999).

    Its model is fft2(b − 1) = 2 cos χ · fft2(a) + 2 sin χ · fft2(φ), for b of mean 1. χ is not paraxial here.

    Args:
        delta_over_beta: φ / a, for one material. ``math.inf`` is a pure phase object. Without it, a and φ are found
            apart from several distances, and one distance is taken to show a pure phase.
        regularisation: Tikhonov's, against a mean of 4 sin²χ. A pair is that below the first maximum of the farthest
            plane, where too much loses the slow phase, and that above, where too little amplifies the noise.
    """
    low, high = regularisation if isinstance(regularisation, tuple | list) else (regularisation, regularisation)
    check_constants(positive={"regularisation": low, "regularisation[1]": high}, nonnegative={})
    if delta_over_beta is not None:
        _check_ratio(delta_over_beta, finite=False)

    def solve(planes: _Planes) -> Tensor:
        lag, travels = plane_waves(planes.sine_squared)
        chi = 2 * math.pi * planes.wavelengths * lag
        spectra = fft2(pad(planes.b - 1, planes.margins)) * travels
        damping = torch.where(chi.abs().amax(0) < math.pi / 2, low, high)
        if delta_over_beta is None and planes.are_apart:
            c, s = 2 * chi.cos(), 2 * chi.sin()
            cc, cs, ss = (c * c).mean(0) + damping, (c * s).mean(0), (s * s).mean(0) + damping
            cb, sb = (c * spectra).mean(1), (s * spectra).mean(1)
            return ifft2((ss * cb - cs * sb + 1j * (cc * sb - cs * cb)) / (cc * ss - cs * cs)).exp()
        # a + iφ is a real image times exp(i·angle).
        angle = math.atan(math.inf if delta_over_beta is None else delta_over_beta)
        transfer = 2 * (chi - angle).cos()
        image = ifft2((transfer * spectra).mean(1) / (transfer.square().mean(0) + damping)).real
        return (image * complex(math.cos(angle), math.sin(angle))).exp()

    return checked_estimate(_on_planes("ctf", solve), b, op, valid, domain)


def paganin(
    b: TensorLike, op: OperatorLike, valid: TensorLike | None = None, *, delta_over_beta: float, domain: str = "auto"
) -> Tensor:
    """One material of any thickness, from near planes (Paganin, 2002): fft2(b) = (1 + χ·δ/β) · fft2(|x|²).

    The phase is δ/β times log |x|. Several planes are joined by least squares.
    """
    _check_ratio(delta_over_beta, finite=True)

    def solve(planes: _Planes) -> Tensor:
        if bool((planes.wavelengths * delta_over_beta < 0).any()):
            raise ValueError(
                "Paganin's filter has a pole unless each distance has the sign of delta_over_beta. "
                "Leave out the other planes, or use ctf."
            )
        transfer = 1 + delta_over_beta * math.pi * planes.wavelengths * planes.sine_squared
        spectra = fft2(pad(planes.b, planes.margins, "replicate"))
        intensity = ifft2((transfer * spectra).sum(1) / transfer.square().sum(0)).real
        return (intensity.clamp(min=_DARKEST).log() * complex(1, delta_over_beta) / 2).exp()

    return checked_estimate(_on_planes("paganin", solve), b, op, valid, domain)


def tie(
    b: TensorLike,
    op: OperatorLike,
    valid: TensorLike | None = None,
    *,
    domain: str = "auto",
    regularisation: float = 0.0,
) -> Tensor:
    """The transport of intensity, from near planes (Teague, 1983): −(2π/λ) ∂I/∂z = ∇·(I ∇φ).

    I and ∂I/∂z are those of a straight line through the planes. One distance is taken to show a pure phase. The
    equation is solved by conjugate gradients, so I need not be even.

    Args:
        regularisation: Added to the square of the frequency in cycles a frame. 4 halves a wave of two cycles.
    """
    check_constants(positive={}, nonnegative={"regularisation": regularisation})

    def solve(planes: _Planes) -> Tensor:
        b, along = planes.b, planes.wavelengths
        if planes.are_apart:
            centred = along - along.mean()
            slope = (centred * b).sum(1, keepdim=True) / centred.square().sum()
            intensity = b.mean(1, keepdim=True) - along.mean() * slope
        else:
            intensity = torch.ones_like(b[:, :1])
            slope = (b.mean(1, keepdim=True) - 1) / along.mean()
        intensity = pad(intensity, planes.margins, "replicate")[:, 0].clamp(min=_DARKEST)
        # Light is conserved, so a mean slope is a change of exposure. It is taken off in proportion to the light.
        slope = slope - b.mean(1, keepdim=True) * slope.mean((2, 3), keepdim=True)
        damping = regularisation * (planes.wavelength_in_pixels / max(b.shape[2:])) ** 2
        phase = _transported(planes, intensity, pad(slope, planes.margins)[:, 0] / (2 * math.pi), damping)
        return torch.polar(intensity.sqrt(), phase)

    return checked_estimate(_on_planes("tie", solve), b, op, valid, domain)


@dataclass(frozen=True)
class _Planes:
    """
    Attributes:
        b: (B, D, H, W), with a mean of 1 and no gaps.
        wavelengths: (D, 1, 1): the distances, in wavelengths.
        sines: The frequencies of x times the wavelength: a column for its rows, and a row for its columns.
        margins: What `pad` adds to a frame to give it the size of x.
    """

    b: Tensor
    wavelengths: Tensor
    sines: tuple[Tensor, Tensor]
    wavelength_in_pixels: float
    margins: list[int]

    @property
    def sine_squared(self) -> Tensor:
        return self.sines[0].square() + self.sines[1].square()

    @property
    def are_apart(self) -> bool:
        return bool(self.wavelengths.amax() > self.wavelengths.amin())


def _on_planes(name: str, solve: Callable[[_Planes], Tensor]) -> Callable[[Problem], Tensor]:
    def solve_problem(problem: Problem) -> Tensor:
        op, gains, _ = problem.op._detection()
        if not isinstance(op, Propagation):
            kind = type(op._as_given()).__name__
            raise ValueError(f"{name} is for holograms, and needs a Propagation, not a {kind}. Try gerchberg_saxton.")
        if problem.domain != "complex":
            raise ValueError(f"{name} finds a phase, so its domain is complex, and cannot be {problem.domain}.")
        if not op.distances.any():
            raise ValueError(f"{name} needs a plane that is out of focus, but every distance is 0.")
        if not len(problem):
            return problem.full_signal(0)
        b = problem.b.unflatten(1, op.measurement_shape)
        b = b if gains is None else ratio(b, gains.to(b).reshape(-1, 1, 1))
        level = problem.mean(b.flatten(1))
        b = ratio(b, level[..., None, None])
        if problem.valid is not None:
            b = _without_gaps(b, problem.valid.to(b).unflatten(1, op.measurement_shape).expand_as(b))
        in_pixels = float(op.wavelength / op.pixel_size)
        rows, columns = frequencies(op.signal_shape, b.dtype, b.device)
        wavelengths = (op.distances.to(b) / op.wavelength.to(b)).reshape(-1, 1, 1)
        planes = _Planes(b, wavelengths, (rows * in_pixels, columns * in_pixels), in_pixels, [op.margin] * 4)
        return solve(planes).flatten(1) * level.clamp(min=0).sqrt()

    return solve_problem


def _without_gaps(b: Tensor, valid: Tensor) -> Tensor:
    """A reading that is not valid gets the mean of its valid neighbours, or without any, that of all."""
    total, count = (avg_pool2d(values, 3, 1, 1) for values in (b * valid, valid))
    return torch.where(valid > 0, b, torch.where(count > 0, total / count, 1))


def _transported(planes: _Planes, intensity: Tensor, source: Tensor, damping: float) -> Tensor:
    """The φ of (Sᴴ·I·S + damping) φ = source, where S = λ∇ / 2πi multiplies each wave by its two sines."""
    shape = intensity.shape[1:]
    laplacian = planes.sine_squared + damping
    inverse = ratio((planes.sine_squared > 0).to(laplacian), laplacian)

    def multiply(phase: Tensor) -> Tensor:
        spectrum = fft2(phase.unflatten(1, shape))
        flux = sum(sine * fft2(intensity * ifft2(sine * spectrum)) for sine in planes.sines)
        return ifft2(flux + damping * spectrum).real.flatten(1)

    def precondition(residual: Tensor) -> Tensor:
        return ifft2(inverse * fft2(residual.unflatten(1, shape))).real.flatten(1)

    steps = conjugate_gradients(multiply, precondition, source.flatten(1), _TOLERANCE, _MOST_ITERATIONS)
    phase, _ = deque(steps, maxlen=1).pop()
    return phase.unflatten(1, shape)


def _check_ratio(delta_over_beta: float, finite: bool) -> None:
    if not isinstance(delta_over_beta, Real) or math.isnan(delta_over_beta) or (finite and math.isinf(delta_over_beta)):
        raise ValueError(f"delta_over_beta must be a {'finite ' * finite}number, such as 500, not {delta_over_beta!r}.")

"""Phasing one oversampled far-field pattern, where no descent finds the basin.

The support is shrunk around the object under hybrid input-output. A looser support always fits better, so the misfit
cannot choose it. Independent searches can: they differ where it is too loose, and agree where it is tight. One that is
too tight shows in the misfit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2

from .._common import fixed_noise, ratio, squared_modulus
from ..core import Monitor
from ..data import Problem, amplitudes
from ..ops import quantile
from .search import Candidate

# Fienup's β.
_FEEDBACK = 0.9
# An oversampled pattern is smooth: no amplitude is this many times the median around it, beyond the noise.
_SPIKE = 2.5
# A reading is an outlier if every estimate misses it by this many times the median miss around it.
_CONTRADICTED = 8.0
# Plain projections take the estimate from the orbit of hybrid input-output down to the nearest minimum.
_SETTLING_STEPS, _MOST_MOMENTUM = 8, 0.9
# Searches that share nothing but the area, and the starts in each. The best start of a search replaces its worst.
_SEARCHES, _STARTS = 3, 3
# A copy is disturbed by this share, so that it goes its own way.
_DISTURBANCE = 0.1
# The first is a share of the frame: beyond a half, no pattern pins an object down. The second is in pixels.
_LARGEST_AREA, _SMALLEST_AREA = 0.4, 4
# The area shrinks by a factor after so many steps: first quickly to find the object's size, then slowly.
_COARSE, _FINE = (0.88, 60), (0.96, 160)
# Slow descents start from this many times the best area so far. There are so many, unless the searches agree sooner.
_LOOSENING, _SLOW_DESCENTS = 1.5, 3
_CLOSE_ENOUGH = 0.04
# Searches that still differ then stay at the best area for so many rounds: smooth objects converge slowly.
_LINGERING = 16
# The support is drawn around the modulus, blurred by this share of the support's width, or at least these pixels.
_BLUR, _LEAST_BLUR = 0.02, 0.4
# Room in the given support is judged under a blur of this share of the frame.
_ROOM = 1 / 8
# Cutting into an object puts it off by about this many times the misfit that it causes.
_ERROR_PER_MISFIT = 4.0
# A descent ends when the misfit has risen by this much.
_RISE = 0.08
# A search whose misfit is within this factor of the best is a rival, however far it lies.
_RIVAL = 1.1
# Searches that differ by more have not found the same picture.
_AGREEMENT = 0.15
_FINAL_STEPS = 200
# Shifts are compared on a grid this much finer than the pixels.
_FINER = 4


@dataclass(frozen=True)
class Phased:
    """
    Attributes:
        misfit: On the readings that are no outliers.
        spread: How far the other searches are from x, relative to its norm, up to a shift, a phase and the twin.
    """

    x: Tensor
    support: Tensor
    misfit: float
    spread: float

    @property
    def is_ambiguous(self) -> bool:
        return self.spread > _AGREEMENT


def is_single_pattern(problem: Problem) -> bool:
    """Whether z = fft2(s * x), for a support s that leaves something out."""
    return problem.op._support_name is not None and not bool(problem.seen.all())


def phase_each(problem: Problem, monitor: Monitor) -> Candidate:
    """A round counts as one iteration. The results are sparse, and are not `final` where the searches disagree."""
    x, spread = problem.b.new_zeros(problem.b.shape, dtype=problem.dtype), problem.full(0)

    def on_round(one: Problem, found: Phased) -> bool:
        monitor.record(one.ids, one.full(found.misfit**2 / 2))
        return bool(monitor.exhausted(one.ids))

    for row in (~problem.is_dark[:, 0]).nonzero():
        one = problem.take(row)
        found = phase_pattern(one, partial(on_round, one))
        x[row], spread[row] = found.x.flatten(), found.spread
    no = torch.zeros_like(problem.is_dark)
    return Candidate(x, ~no, no, no, no, spread <= _AGREEMENT, spread, problem.full(0))


def phase_pattern(problem: Problem, on_round: Callable[[Phased], bool]) -> Phased:
    """One sample's object, and its support within the operator's. The search ends early if `on_round` returns true."""
    shape = problem.op.signal_shape
    valid = problem.masked(torch.ones_like(problem.b)) > 0
    pattern = _Pattern(amplitudes(problem.b).view(shape), valid.view(shape), problem.domain)
    search = _Search(pattern, problem.seen.expand_as(valid).view(shape))
    for found in search.rounds():
        if on_round(found):
            break
    best = search.best
    pattern.misfits(best.x[None])
    x = pattern.settle(best.x, best.support, _FINAL_STEPS)
    return replace(best, x=x if problem.domain == "complex" else x.real, support=best.support > 0)


def _error(found: Phased) -> float:
    return found.spread + _ERROR_PER_MISFIT * found.misfit


class _Pattern:
    """The readings that are not valid, or look like outliers, are left free.

    Attributes:
        amplitude: (H, W), zero where it is not valid.
        kept: 1.0 where the amplitude is imposed.
    """

    def __init__(self, amplitude: Tensor, valid: Tensor, domain: str) -> None:
        self.amplitude, self.valid, self.domain = amplitude, valid, domain
        self._tiny = torch.finfo(amplitude.dtype).eps ** 2
        around = _median_around(amplitude, valid, 1)
        self._keep(amplitude <= _SPIKE * around + quantile(amplitude[valid], 0.5))
        self.smoothed = torch.where(self.kept > 0, amplitude, around)

    def explore(self, x: Tensor, support: Tensor, steps: int, domain: str) -> tuple[Tensor, Tensor]:
        """Hybrid input-output. Returns its iterate, and the mean of the images that its second half went through."""
        total = torch.zeros_like(x)
        for step in range(steps):
            image = self.fitted(x)
            if step >= steps // 2:
                total += image
            outside = torch.sub(x, image, alpha=_FEEDBACK)
            x = _allowed(image.sub_(outside), support, domain).add_(outside)
        return x, total / (steps - steps // 2)

    def settle(self, x: Tensor, support: Tensor, steps: int = _SETTLING_STEPS) -> Tensor:
        """Error reduction, with momentum."""
        x = previous = _allowed(x.clone(), support, self.domain)
        for step in range(steps):
            ahead = torch.lerp(previous, x, 1 + min(step / (step + 3), _MOST_MOMENTUM))
            x, previous = _allowed(self.fitted(ahead), support, self.domain), x
        return x

    def fitted(self, x: Tensor) -> Tensor:
        """The nearest images that have the kept amplitudes."""
        z = fft2(x, norm="ortho")
        factors = squared_modulus(z).add_(self._tiny).rsqrt_().mul_(self._imposed).add_(self._free)
        return ifft2(z.mul_(factors), norm="ortho")

    def misfits(self, estimates: Tensor) -> Tensor:
        """Judge the outliers anew by these estimates, and return the misfit of each on the other readings."""
        misses = (fft2(estimates, norm="ortho").abs() - self.amplitude).abs_()
        usual = _median_around(misses.mean(0), self.valid, 2)
        self._keep(misses.amin(0) <= _CONTRADICTED * usual.maximum(quantile(usual[self.valid], 0.5)))
        return (misses * self.kept).flatten(1).norm(dim=1) / self._imposed.norm()

    def _keep(self, credible: Tensor) -> None:
        self.kept = (credible & self.valid).to(self.amplitude.dtype)
        self._imposed, self._free = self.amplitude * self.kept, 1 - self.kept


class _Search:
    def __init__(self, pattern: _Pattern, bound: Tensor) -> None:
        self.pattern, self.bound = pattern, bound
        dtype = torch.promote_types(pattern.amplitude.dtype, torch.complex64)
        self._noise = fixed_noise((_SEARCHES * _STARTS, *bound.shape), dtype, bound.device).sgn()
        # The autocorrelation holds a copy of the object. It goes where the bound has most room.
        outline = ifft2(pattern.smoothed.square()).abs()
        roomiest = int(_blurred(bound.to(outline.dtype), _ROOM * min(bound.shape)).argmax())
        self._outlines = outline.roll(divmod(roomiest, bound.shape[1]), (0, 1)).expand_as(self._noise)
        self._x = ifft2(pattern.smoothed * self._noise, norm="ortho")
        self.best = Phased(self._x[0], bound.to(outline.dtype), math.inf, math.inf)

    def rounds(self) -> Iterator[Phased]:
        """What is found at each area that is tried."""
        largest, domain = min(_LARGEST_AREA * self.bound.numel(), float(self.bound.sum())), self.pattern.domain
        yield from self._descend(largest, *_COARSE, domain)
        for descent in range(_SLOW_DESCENTS):
            # Many objects are almost real and positive, and are found sooner if that is assumed on the way.
            guide = "nonnegative" if descent == 1 else domain
            yield from self._descend(min(_LOOSENING * float(self.best.support.sum()), largest), *_FINE, guide)
            if self.best.spread < _CLOSE_ENOUGH:
                return
        for found in islice(self._descend(float(self.best.support.sum()), 1.0, _FINE[1], domain), _LINGERING):
            yield found
            if self.best.spread < _CLOSE_ENOUGH:
                return

    def _descend(self, area: float, factor: float, steps: int, guide: str) -> Iterator[Phased]:
        lowest = math.inf
        while True:
            for _ in range(2):
                support = self._support(area)
                self._x, mean = self.pattern.explore(self._x, support, steps // 2, guide)
                estimates = self.pattern.settle(mean, support)
                self._outlines = self.pattern.fitted(estimates).abs()
            misfits = self.pattern.misfits(estimates)
            leaders = self._select(misfits)
            found = _compared(estimates[leaders], support[leaders], misfits[leaders])
            self.best = min(self.best, found, key=_error)
            yield found
            lowest, area = min(lowest, found.misfit), area * factor
            if found.misfit > lowest + _RISE or area < _SMALLEST_AREA:
                return

    def _support(self, area: float) -> Tensor:
        outlines = _blurred(self._outlines, max(_LEAST_BLUR, _BLUR * math.sqrt(area))) * self.bound
        level = quantile(outlines.flatten(1), 1 - (max(int(area), 1) - 0.5) / self.bound.numel())
        return ((outlines >= level[..., None]) & self.bound).to(self._x.dtype)

    def _select(self, misfits: Tensor) -> Tensor:
        """Let the best start of each search replace its worst, and return the best."""
        firsts = torch.arange(_SEARCHES, device=misfits.device) * _STARTS
        by_search = misfits.view(_SEARCHES, _STARTS)
        best, worst = firsts + by_search.argmin(1), firsts + by_search.argmax(1)
        self._x[worst] = self._x[best] + _DISTURBANCE * self._outlines[best] * self._noise[worst]
        self._outlines[worst] = self._outlines[best]
        return best


def _compared(estimates: Tensor, supports: Tensor, misfits: Tensor) -> Phased:
    best, *others = misfits.argsort().tolist()
    distances = {other: distance(estimates[other], estimates[best]) for other in others}
    rivals = [distances[other] for other in others if misfits[other] <= _RIVAL * misfits[best]]
    spread = max([min(distances.values()), *rivals])
    return Phased(estimates[best], supports[best].real, float(misfits[best]), spread)


def distance(x: Tensor, reference: Tensor) -> float:
    """‖x − reference‖ / ‖reference‖, at the best shift and phase of x or of its twin."""
    spectrum = fft2(x, norm="ortho")
    products = fftshift(fft2(reference, norm="ortho") * torch.stack([spectrum.conj(), spectrum]), (1, 2))
    overlap = fft2(products, s=[_FINER * size for size in x.shape]).abs().max()
    energy = reference.norm().square()
    return float(ratio(x.norm().square() + energy - 2 * overlap, energy).clamp(min=0).sqrt())


def _allowed(x: Tensor, support: Tensor, domain: str) -> Tensor:
    """The nearest images in the support and the domain, in the memory of x."""
    if domain != "complex":
        x.imag.zero_()
    if domain == "nonnegative":
        x.real.clamp_(min=0)
    return x.mul_(support)


def _median_around(values: Tensor, valid: Tensor, reach: int) -> Tensor:
    """Of the valid values within `reach` pixels, and zero where there is none."""
    steps = range(-reach, reach + 1)
    marked = values.masked_fill(~valid, torch.inf)
    ordered = torch.stack([marked.roll((down, across), (0, 1)) for down in steps for across in steps], -1).sort().values
    middle = (ordered.isfinite().sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return ordered.gather(-1, middle)[..., 0].nan_to_num(posinf=0)


def _blurred(images: Tensor, width: float) -> Tensor:
    """Real images under a Gaussian of this deviation in pixels."""
    rows, columns = (torch.fft.fftfreq(size, dtype=images.dtype, device=images.device) for size in images.shape[-2:])
    spectra = torch.fft.rfft2(images)
    squares = rows[:, None].square() + columns[: spectra.shape[-1]].square()
    return torch.fft.irfft2(spectra * torch.exp(-2 * (math.pi * width) ** 2 * squares), s=images.shape[-2:])

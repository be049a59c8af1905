"""The support of one far-field pattern.

A looser support always fits better, so the misfit cannot choose it. Independent searches can: they differ where the
support is too loose, and agree where it is tight. One that is too tight shows in the misfit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2

from .._common import fixed_noise, ratio
from .pattern import Pattern
from .waves import best_shift, blurred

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
# The support is drawn around the modulus, blurred by this share of the support's width, or at least these pixels.
_BLUR, _LEAST_BLUR = 0.02, 0.4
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
class Candidate:
    """
    Attributes:
        spread: How far the other searches are from x, relative to its norm, up to a shift, a phase and the twin.
    """

    x: Tensor
    support: Tensor
    misfit: float
    spread: float

    @property
    def is_agreed(self) -> bool:
        return self.spread <= _AGREEMENT


def find_support(pattern: Pattern, bound: Tensor, on_pass: Callable[[], object]) -> tuple[Candidate, int]:
    """The object and its support, which lies within the boolean `bound`, and the number of steps."""
    search = _Search(pattern, bound, on_pass)
    largest = min(_LARGEST_AREA * bound.numel(), float(bound.sum()))
    best = min(search.descend(largest, *_COARSE, pattern.domain), key=_error)
    for descent in range(_SLOW_DESCENTS):
        # Many objects are almost real and positive, and are found sooner if that is assumed on the way.
        guide = "nonnegative" if descent == 1 else pattern.domain
        area = min(_LOOSENING * float(best.support.sum()), largest)
        best = min(best, *search.descend(area, *_FINE, guide), key=_error)
        if best.spread < _CLOSE_ENOUGH:
            break
    pattern.misfits(best.x[None])
    x, support = pattern.settle(best.x, best.support, _FINAL_STEPS), best.support > 0
    if bound.all():
        # The pattern does not say where the object lies.
        shift = best_shift(best.support, _central_peak(best.support)).tolist()
        x, support = x.roll(shift, (0, 1)), support.roll(shift, (0, 1))
    return replace(best, x=x, support=support), search.steps


def _error(candidate: Candidate) -> float:
    return candidate.spread + _ERROR_PER_MISFIT * candidate.misfit


def _central_peak(like: Tensor) -> Tensor:
    rows, columns = (torch.hann_window(size, dtype=like.dtype, device=like.device) for size in like.shape)
    return rows[:, None] * columns


class _Search:
    def __init__(self, pattern: Pattern, bound: Tensor, on_pass: Callable[[], object]) -> None:
        self.pattern, self.bound, self._on_pass = pattern, bound, on_pass
        dtype = torch.promote_types(pattern.amplitude.dtype, torch.complex64)
        self._noise = fixed_noise((_SEARCHES * _STARTS, *bound.shape), dtype, bound.device).sgn()
        # The autocorrelation holds a copy of the object. It goes where the bound has most room.
        outline = ifft2(pattern.smoothed.square()).abs()
        room = _central_peak(outline) if bound.all() else blurred(bound.to(outline.dtype), min(bound.shape) / 8)
        self._outlines = outline.roll(best_shift(outline, room).tolist(), (0, 1)).expand_as(self._noise)
        self.steps = 0
        self._x = ifft2(pattern.smoothed * self._noise, norm="ortho")

    def descend(self, area: float, factor: float, steps: int, guide: str) -> Iterator[Candidate]:
        lowest = math.inf
        while True:
            for _ in range(2):
                support = self._support(area)
                self._x, mean = self.pattern.explore(self._x, support, steps // 2, guide)
                estimates = self.pattern.settle(mean, support)
                self._outlines = self.pattern.fitted(estimates).abs()
            misfits = self.pattern.misfits(estimates)
            leaders = self._select(misfits)
            candidate = _compared(estimates[leaders], support[leaders], misfits[leaders])
            self.steps += steps
            self._on_pass()
            yield candidate
            lowest, area = min(lowest, candidate.misfit), area * factor
            if candidate.misfit > lowest + _RISE or area < _SMALLEST_AREA:
                return

    def _support(self, area: float) -> Tensor:
        outlines = blurred(self._outlines, max(_LEAST_BLUR, _BLUR * math.sqrt(area))) * self.bound
        level = outlines.flatten(1).kthvalue(self.bound.numel() - max(int(area), 1) + 1).values
        return ((outlines >= level[:, None, None]) & self.bound).to(self._x.dtype)

    def _select(self, misfits: Tensor) -> Tensor:
        """Let the best start of each search replace its worst, and return the best."""
        firsts = torch.arange(_SEARCHES, device=misfits.device) * _STARTS
        by_search = misfits.view(_SEARCHES, _STARTS)
        best, worst = firsts + by_search.argmin(1), firsts + by_search.argmax(1)
        self._x[worst] = self._x[best] + _DISTURBANCE * self._outlines[best] * self._noise[worst]
        self._outlines[worst] = self._outlines[best]
        return best


def _compared(estimates: Tensor, supports: Tensor, misfits: Tensor) -> Candidate:
    best, *others = misfits.argsort().tolist()
    distances = {other: distance(estimates[other], estimates[best]) for other in others}
    rivals = [distances[other] for other in others if misfits[other] <= _RIVAL * misfits[best]]
    spread = max([min(distances.values()), *rivals])
    return Candidate(estimates[best], supports[best].real, float(misfits[best]), spread)


def distance(x: Tensor, reference: Tensor) -> float:
    """‖x − reference‖ / ‖reference‖, at the best shift and phase of x or of its twin."""
    spectrum = fft2(x, norm="ortho")
    products = fftshift(fft2(reference, norm="ortho") * torch.stack([spectrum.conj(), spectrum]), (1, 2))
    overlap = fft2(products, s=[_FINER * size for size in x.shape]).abs().max()
    energy = reference.norm().square()
    return float(ratio(x.norm().square() + energy - 2 * overlap, energy).clamp(min=0).sqrt())

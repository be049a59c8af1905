"""Cutting patches out of an image, and its adjoint."""

import math

import torch
from torch import Tensor

from .._common import holds_values
from .frames import FrameIndex

# From this many pixels a patch, a CPU adds patch by patch faster than it scatters pixel by pixel.
_LARGE_PATCH = 2**11


class Patches:
    """Rectangles of one size in an image. What a call costs follows the patches that it names, not the image.

    Args:
        corners: (J, 2): the row and column of each top left corner, as whole numbers.
        size: (h, w) of a patch.
        shape: (H, W) of the image, which holds every patch.
    """

    def __init__(self, corners: Tensor, size: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self.corners, self.size, self.shape = corners, size, shape
        rows = corners[:, :1] + torch.arange(size[0], device=corners.device)
        # (J, h): where each row of each patch begins in the flattened image.
        self._starts = rows * shape[1] + corners[:, 1:]

    def cut(self, images: Tensor, frames: FrameIndex) -> Tensor:
        """(..., H, W) to (..., frames, h, w), in fresh memory."""
        flat, starts = images.flatten(-2), self._starts[frames]
        if not _is_plain(images):
            pixels = self._pixels(frames)
            return flat.gather(-1, pixels.expand(*flat.shape[:-1], -1)).unflatten(-1, (len(starts), *self.size))
        # Whole rows are copied at once, from a view in which a row begins at every pixel.
        if images.ndim > 2:
            firsts = torch.arange(0, images.numel(), flat.shape[-1], device=starts.device)
            starts = firsts.reshape(*flat.shape[:-1], 1, 1) + starts
        rows = flat.flatten().unfold(0, self.size[1], 1)
        return rows.index_select(0, starts.flatten()).unflatten(0, starts.shape)

    def add_(self, images: Tensor, patches: Tensor, frames: FrameIndex) -> Tensor:
        """Add each of the patches (..., frames, h, w) in its place."""
        height, width = self.size
        large = math.prod(patches.shape[:-3]) * height * width >= _LARGE_PATCH
        if not (images.is_contiguous() or _is_plain(patches)):
            return images.add_(self.overlay(patches, frames))
        if _is_plain(patches) and (not images.is_contiguous() or (large and images.device.type == "cpu")):
            for (row, column), patch in zip(self.corners[frames].tolist(), patches.unbind(-3), strict=True):
                images[..., row : row + height, column : column + width].add_(patch)
            return images
        values = patches.flatten(-3).to(images.dtype)
        images.flatten(-2).scatter_add_(-1, self._pixels(frames).expand_as(values), values)
        return images

    def overlay(self, patches: Tensor, frames: FrameIndex) -> Tensor:
        """The sum of the patches, each in its place: the adjoint of :meth:`cut`."""
        if _is_plain(patches):
            return self.add_(patches.new_zeros(*patches.shape[:-3], *self.shape), patches, frames)
        values = patches.flatten(-3)
        zeros = values.new_zeros(*values.shape[:-1], math.prod(self.shape))
        return torch.scatter_add(zeros, -1, self._pixels(frames).expand_as(values), values).unflatten(-1, self.shape)

    def _pixels(self, frames: FrameIndex) -> Tensor:
        """The place of every pixel of these patches in the flattened image."""
        return (self._starts[frames][..., None] + torch.arange(self.size[1], device=self._starts.device)).flatten()


def _is_plain(values: Tensor) -> bool:
    """Whether nothing differentiates or traces what is done with them, so that overlapping views are cheap and safe."""
    return holds_values(values) and values.numel() > 0 and not (values.requires_grad and torch.is_grad_enabled())

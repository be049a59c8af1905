"""Cutting patches out of an image, and its adjoint."""

import math

import torch
from torch import Tensor


def patch_pixels(rows: Tensor, columns: Tensor, width: int) -> Tensor:
    """The place in a flattened image of every pixel of every patch, from their rows (J, h) and columns (J, w)."""
    return (rows[:, :, None] * width + columns[:, None]).flatten()


def cut_patches(images: Tensor, pixels: Tensor, shape: tuple[int, ...]) -> Tensor:
    flat = images.flatten(-2)
    return flat.gather(-1, pixels.expand(*flat.shape[:-1], -1)).unflatten(-1, shape)


def overlay(patches: Tensor, pixels: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The sum of the patches, each in its place."""
    values = patches.flatten(-3)
    canvas = values.new_zeros(*values.shape[:-1], math.prod(shape))
    return torch.scatter_add(canvas, -1, pixels.expand_as(values), values).unflatten(-1, shape)

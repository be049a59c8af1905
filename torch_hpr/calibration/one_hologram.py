"""The distance of a lone hologram. Some x fits it exactly at any distance, so no descent can refine that."""

import math

import torch

from ..operators import Operator, Propagation, with_tensors
from .arguments import Arguments
from .autofocus import find_foci

_GEOMETRY = {"distances", "wavelength", "pixel_size"}
# The focus is searched for within this factor of the given distance.
_REACH = 2


def is_about_one_hologram(optics: Operator, names: list[str]) -> bool:
    return _lone_plane(optics) is not None and not _GEOMETRY.isdisjoint(names)


def refocused(arguments: Arguments, names: list[str]) -> Operator:
    """The operator at the distance where the hologram is in focus: of several, the nearest to the given one."""
    if other := next((name for name in names if name != "distances"), None):
        raise ValueError(f"One hologram cannot refine {other!r}, only 'distances'. Take holograms at more distances.")
    plane, problem = _lone_plane(arguments.optics), arguments.inputs.problem
    assert plane is not None
    given, shape = abs(plane.distances.item()), arguments.optics.measurement_shape[-2:]
    # A detector that bins has larger pixels than the field.
    pixel_size = plane.pixel_size.item() * plane.measurement_shape[-1] / shape[-1]
    valid = None if problem.valid is None else problem.valid.reshape(shape) > 0
    within = given / _REACH, given * _REACH
    if not (foci := find_foci(problem.b.reshape(shape), plane.wavelength.item(), pixel_size, valid, within)):
        raise ValueError(
            f"One hologram fits any distance, and this one shows no clear focus within a factor of {_REACH} of "
            f"{given:g}. Search all distances with the command's --distances auto, or take holograms at more distances."
        )
    found = min(foci, key=lambda focus: abs(math.log(focus / given)))
    return with_tensors(arguments.op, {"distances": torch.full_like(plane.distances, found).copysign(plane.distances)})


def _lone_plane(optics: Operator) -> Propagation | None:
    """The free space of an operator that takes one hologram, through whatever detector."""
    owner, _ = optics._refinable().get("distances", (None, None))
    return owner if isinstance(owner, Propagation) and owner.distances.numel() == 1 else None

"""An operator's tensors by name, and a copy of it in which they can be replaced."""

import copy
from collections.abc import Collection, Mapping

from torch import Tensor, nn

from .base import Operator


def copy_of(op: Operator) -> Operator:
    """It shares no tensor with the operator, and no history of gradients."""
    places = [*op._refinable().values(), *((op, name) for name, _ in op.named_buffers(recurse=False))]
    tensors = [tensor for place in places if (tensor := getattr(*place)) is not None] + list(op.buffers())
    # deepcopy refuses a tensor that was computed from a parameter.
    detached = {id(tensor): tensor.detach().clone() for tensor in tensors if not isinstance(tensor, nn.Parameter)}
    return copy.deepcopy(op, detached)


def freed(op: Operator, names: Collection[str]) -> Operator:
    """`op`, or a copy in which these can take any real values, if they are rounded or absent in it."""
    if not {"illumination", "shifts"} & set(names):
        return op
    op = copy_of(op)
    for owner, attribute in (op._refinable()[name] for name in names):
        if isinstance(owner, Operator):
            owner._free_(attribute)
    return op


def tensors_named(op: Operator, names: Collection[str]) -> dict[str, Tensor]:
    places = op._refinable()
    return {name: getattr(*places[name]) for name in names}


def set_tensors(op: Operator, tensors: Mapping[str, Tensor]) -> None:
    """Put them in as they are, with their history, even where a parameter was."""
    places = op._refinable()
    for name, tensor in tensors.items():
        owner, attribute = places[name]
        if attribute in owner._parameters:
            owner._parameters[attribute] = tensor  # type: ignore[assignment]
        else:
            setattr(owner, attribute, tensor)


def with_tensors(op: Operator, tensors: Mapping[str, Tensor]) -> Operator:
    """A copy with these values. A parameter stays a parameter."""
    refined = copy_of(op)
    if tensors:
        refined._tensors_replaced()
    values = {}
    for name, old in tensors_named(op, tensors).items():
        new = tensors[name].detach().clone()
        values[name] = nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new
    set_tensors(refined, values)
    return refined


def with_signal_shape(op: Operator, shape: tuple[int, ...]) -> Operator:
    """A copy of a scan, on an object of another size."""
    resized = copy_of(op)
    for part in resized.modules():
        if isinstance(part, Operator):
            part.signal_shape = shape
    return resized

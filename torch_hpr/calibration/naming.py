"""An operator's tensors by name: which can be refined, and a copy in which they can be replaced."""

import copy
from collections.abc import Collection, Iterable, Mapping

from torch import Tensor, nn

from ..operators import Operator

GAINS = "gains"


def checked_names(refine: str | Iterable[str], op: Operator) -> list[str]:
    names = list(dict.fromkeys([refine] if isinstance(refine, str) else refine))
    known = list(dict.fromkeys([*op._refinable(), *[GAINS] * bool(op._pattern_axes)]))
    listed = f"These can: {', '.join(map(repr, known))}." if known else "Nothing can."
    if not op._refinable():
        listed += " To refine a tensor of your own, keep it in an nn.Module whose forward is written with torch."
    if not names:
        raise ValueError(f"refine is empty. Name what is to be refined. {listed}")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{unknown[0]!r} cannot be refined in this {type(op).__name__}. {listed}")
    return names


def copy_of(op: Operator) -> Operator:
    """It shares no tensor with the operator, and no history of gradients."""
    places = [*op._refinable().values(), *((op, name) for name, _ in op.named_buffers(recurse=False))]
    tensors = [getattr(owner, name) for owner, name in places] + list(op.buffers())
    # deepcopy refuses a tensor that was computed from a parameter.
    detached = {id(tensor): tensor.detach().clone() for tensor in tensors if not isinstance(tensor, nn.Parameter)}
    return copy.deepcopy(op, detached)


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

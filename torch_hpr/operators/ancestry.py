"""Which parts of an operator a user wrote, and copies of it with some parts taken away or replaced."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

from .base import Operator

_PACKAGE = __name__.partition(".")[0] + "."
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")
# Where `_prepared` keeps what follows from an operator's tensors.
_TABLES = ("_derived", "_described")


def is_ours(thing: object) -> bool:
    """Whether a class or a function is part of this package."""
    return (getattr(thing, "__module__", None) or "").startswith(_PACKAGE)


def is_built_in(op: Operator) -> bool:
    return is_ours(type(op)) and not is_patched(op) and "adjoint" not in op.__dict__ and "intensity" not in op.__dict__


def is_patched(op: Operator) -> bool:
    """Whether a user changed what a call gives, other than by the `forward` of a class: on the object, or around it."""
    if not is_ours(type(op)) and type(op).__call__ is not Operator.__call__:
        return True
    hooks = [*op._forward_hooks.values(), *op._forward_pre_hooks.values()]
    return "forward" in op.__dict__ or not all(is_ours(hook) for hook in hooks)


def author_of(op: Operator, name: str) -> type[Operator]:
    """The class that defines a method. One that is set on the object counts as defined by its class."""
    return next(kind for kind in type(op).__mro__ if name in vars(kind) or name in vars(op))


def is_overridden(op: Operator, name: str) -> bool:
    """Whether a user wrote a method, in a class or on the object."""
    return name in vars(op) or not is_ours(author_of(op, name))


def predates_forward(op: Operator, name: str) -> bool:
    """Whether a method was written without knowledge of the `forward` that the operator has now."""
    if name in vars(op):
        return False
    order = type(op).__mro__
    return is_patched(op) or order.index(author_of(op, name)) > order.index(author_of(op, "forward"))


def built_in_ancestor(op: Operator) -> type[Operator]:
    return next(kind for kind in type(op).__mro__ if is_ours(kind))


def as_class(op: Operator, kind: type[Operator]) -> Operator:
    """What an ancestor makes of the same tensors, without hooks."""
    view = with_attributes(op, {name: {} for name in _HOOKS})
    for name in ("forward", "adjoint", "intensity"):
        vars(view).pop(name, None)
    view.__class__ = kind
    return view


def with_attributes(op: Operator, values: Mapping[str, Any]) -> Operator:
    """A shallow copy with these values, whether they replace parameters, buffers or plain attributes."""
    changed = object.__new__(type(op))
    state = vars(changed)
    state.update({name: value for name, value in vars(op).items() if name not in _TABLES})
    for store in ("_parameters", "_buffers"):
        state[store] = {name: values.get(name, old) for name, old in state[store].items()}
    state.update({name: new for name, new in values.items() if name not in (*op._parameters, *op._buffers)})
    return changed


def of_frames(op: Operator, per_frame: Collection[str], frames: slice | Tensor) -> Operator:
    """A shallow copy that keeps these frames of the tensors that have one entry a frame."""
    tensors = {name: getattr(op, name)[frames] for name in per_frame}
    count = len(next(iter(tensors.values())))
    return with_attributes(op, {**tensors, "measurement_shape": (count, *op.measurement_shape[1:])})


def tensors_on(op: Operator) -> dict[str, Tensor]:
    """Its parameters, buffers and tensor attributes, without those of its submodules."""
    state = {**vars(op), **op._parameters, **op._buffers}
    return {name: value for name, value in state.items() if isinstance(value, Tensor)}


def added_names(op: Operator) -> set[str]:
    """The tensors and submodules that no built-in ancestor declares."""
    declared = {name for kind in type(op).__mro__ if is_ours(kind) for name in inspect.get_annotations(kind)}
    return {*tensors_on(op), *op._modules} - declared

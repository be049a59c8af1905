"""What a device lacks: Apple's GPUs have no float64, and each release of torch leaves out some operations there."""

import re
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode_stack
from torch.utils._pytree import tree_leaves, tree_map_only

# These have every type and operation that we use.
_COMPLETE = ("cpu", "cuda")
# How torch says that a kernel is missing, or is missing for one type.
_MISSING = re.compile(r"not (currently |yet )?(implemented|support)|n't support|unsupported|only support", re.I)

_reported: set[str] = set()


def has_float64(device: torch.device) -> bool:
    if device.type in (*_COMPLETE, "mps"):
        return device.type in _COMPLETE
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def moved_to(tensor: Tensor, device: torch.device) -> Tensor:
    """In single precision if the device has no double, which is what Python's and NumPy's numbers are."""
    if tensor.dtype in (torch.float64, torch.complex128) and not has_float64(device):
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    return tensor.to(device)


def with_cpu_fallback(device: torch.device) -> AbstractContextManager[Any]:
    """torch has a fallback of its own, but only if a variable was set before it was imported, and not for types."""
    if device.type in (*_COMPLETE, "meta"):
        return nullcontext()
    is_active = any(isinstance(mode, CpuFallback) for mode in _get_current_dispatch_mode_stack())
    return nullcontext() if is_active else CpuFallback(device)


class CpuFallback(TorchDispatchMode):
    """Runs on the CPU each operation that the device lacks, and says so once."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except (RuntimeError, TypeError) as error:
            if not (isinstance(error, NotImplementedError) or _MISSING.search(str(error))):
                raise
        result = self._on_the_cpu(func, args, kwargs)
        if (name := func.overloadpacket.__name__) not in _reported:
            _reported.add(name)
            warnings.warn(
                f"torch {torch.__version__} lacks {name} on {self._device.type}, so it runs on the CPU.", stacklevel=2
            )
        return result

    def _on_the_cpu(self, func: Any, args: Any, kwargs: Any) -> Any:
        originals = {id(leaf): leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
        copies = {key: tensor.to("cpu", copy=True) for key, tensor in originals.items()}
        host_args, host_kwargs = tree_map_only(Tensor, lambda tensor: copies[id(tensor)], (args, kwargs))
        result = func(*host_args, **host_kwargs | ({"device": torch.device("cpu")} if "device" in kwargs else {}))
        named = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        written = {}
        for argument in func._schema.arguments:
            if argument.alias_info is not None and argument.alias_info.is_write:
                for tensor in tree_leaves(named.get(argument.name, [])):
                    copy = copies[id(tensor)]
                    written[id(copy)] = (tensor if tensor.shape == copy.shape else tensor.resize_(copy.shape)).copy_(
                        copy
                    )
        return tree_map_only(Tensor, lambda part: written.get(id(part), part.to(self._device)), result)

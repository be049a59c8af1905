"""Reconstruction methods and devices, by the names that the command line gives them."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import baselines
from .._common import TensorLike
from ..operators import Operator
from ..solver import HuberL12PR
from ..unrolled import UnrolledHPR
from ..verdict import RecoveryWarning, Solution, assess

# Called as (b, op, valid).
Method = Callable[..., Tensor]


def method_named(
    name: str, domain: str | None, device: torch.device, default_domain: str = "auto", **known: Any
) -> Method:
    """`default_domain` is for the methods that have none of their own. What is `known` of the specimen is passed on."""
    if name == "solver":
        return HuberL12PR(domain=domain or default_domain, **known)
    if name == "paganin" and "delta_over_beta" not in known:
        raise ValueError("--method paganin needs the material's --delta-over-beta, which reconstruct takes.")
    if (function := name.replace("-", "_")) in baselines.__all__:
        return partial(getattr(baselines, function), domain=domain or default_domain, **known)
    try:
        network = UnrolledHPR.from_pretrained(name).requires_grad_(False)
    except FileNotFoundError:
        names = ", ".join(["solver", "image", "field", "scalar", *baselines.__all__]).replace("_", "-")
        raise ValueError(f"The method {name!r} is neither the folder of a saved network nor one of {names}.") from None
    if domain is not None and domain != network.domain:
        if network.conv is not None:
            raise ValueError(f"The network {name!r} was trained for the {network.domain} domain, not the {domain} one.")
        network.domain = domain
    return network.to(device)


@torch.no_grad()
def solve_with(
    method: Method, b: TensorLike, op: Operator, valid: TensorLike | None = None, progress: bool = False
) -> Solution:
    if isinstance(method, HuberL12PR):
        return method.solve(b, op, valid, history=True, progress=progress)
    # The report says the same, for each sample.
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        return assess(method(b, op, valid), b, op, valid)


def device_named(name: str | None) -> torch.device:
    if name is None:
        best = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
        if best.type == "cuda" and "LOCAL_RANK" in os.environ:
            # Under torchrun, the ranks of a machine take its GPUs in turn.
            return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        return best
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from error
    return torch.device(name)

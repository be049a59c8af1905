"""Reconstruction methods and devices, by the names that the command line gives them."""

import torch

from .solver import HuberL12PR
from .unrolled import UnrolledHPR

Method = HuberL12PR | UnrolledHPR


def method_named(name: str, domain: str | None, solver_domain: str = "auto") -> Method:
    if name == "solver":
        return HuberL12PR(domain=domain or solver_domain)
    network = UnrolledHPR.from_pretrained(name).requires_grad_(False)
    if domain is not None and domain != network.domain:
        if network.conv is not None:
            raise ValueError(f"The network {name!r} was trained for the {network.domain} domain, not the {domain} one.")
        network.domain = domain
    return network


def device_named(name: str | None) -> torch.device:
    if name is None:
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from error
    return torch.device(name)

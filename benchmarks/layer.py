"""The time of the backward pass, and the memory of a call against its iterations. Run it on an idle machine."""

import time
import warnings
import weakref

import torch
from common import print_header, print_row, seeded
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_hpr as hpr
from torch_hpr import simulate


class PeakMemory(TorchDispatchMode):
    """The most bytes held at once by the tensors made inside the block."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            if id(storage) not in self.sizes:
                self.sizes[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, id(storage))
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


def problems(rng):
    op = simulate.gaussian_operator(768, 128, dtype=torch.complex64, generator=rng)
    x = simulate.sparse_signal(128, 12, 64, dtype=torch.complex64, generator=rng)
    yield "64 sparse signals", simulate.measure(x, op, "type2", generator=rng), op, (0.02, 1.345)
    op = hpr.CodedDiffraction.random((72, 60), 4, rng)
    x = torch.stack([simulate.phantom("hi", generator=rng) for _ in range(8)])
    yield "8 images of 72 × 60", simulate.measure(x, op, "gaussian", 0.01, generator=rng), op, (1e-8, 0.1)


def backward_over_forward(solver, b, op, rng):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        x = solver(b, op)
        middle = time.perf_counter()
        x.backward(torch.randn(x.shape, dtype=x.dtype, generator=rng))
        times.append((middle - start, time.perf_counter() - middle))
    forward, backward = (min(column) for column in zip(*times, strict=True))
    return f"{backward / forward:.2f}"


def megabytes(settings, iterations, b, op):
    with PeakMemory() as memory:
        hpr.HuberL12PR(*settings, tol=0, max_iter=iterations)(b, op).abs().sum().backward()
    return f"{memory.peak / 1e6:.1f} MB"


if __name__ == "__main__":
    rng = seeded(__doc__)
    warnings.filterwarnings("ignore", "The solver did not converge")  # tol=0 never does
    print_header(
        "problem", "backward / forward: self-tuning", "given", "peak memory of one sample: 50 iterations", "5,000"
    )
    for name, b, op, settings in problems(rng):
        for tensor in (b, *op.buffers()):
            tensor.requires_grad_()
        times = [backward_over_forward(hpr.HuberL12PR(*given, prior="pixels"), b, op, rng) for given in ((), settings)]
        print_row(name, *times, *(megabytes(settings, count, b[:1], op) for count in (50, 5000)))

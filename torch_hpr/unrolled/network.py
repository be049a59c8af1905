"""The network as a module."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._common import TensorLike, as_tensor, check_choice, check_count, full_precision
from ..data import DOMAINS, Inputs, read_inputs
from ..operators import OperatorLike, as_operator
from ..verdict import Solution, assess
from . import layer, own_prior, settings, storage, version1
from .corrector import Corrector
from .frame_corrector import FrameCorrector
from .prior import ConvPrior, Steered
from .splitting import unmasked

# The built-in priors, each with the version of the layer that a new network gets.
_VERSIONS = {"scalar": storage.FRAME_VERSION, "conv": storage.CONV_VERSION, "frame": storage.FRAME_VERSION}


class UnrolledHPR(nn.Module):
    """A fixed number of robust steps, each with learned settings. Untrained, it is already a solver.

    The settings are multiples of each layer's own estimate of the noise, and the steps are scaled by (AᴴA)⁻¹,
    so one set of weights serves any operator, size, brightness and noise level. No control flow depends on the data.

    Args:
        layers: How often the readings are weighed anew. Each layer takes five steps, or two if x is nonnegative.
        prior: ``"scalar"`` learns a few dozen numbers a layer. ``"frame"`` adds half thresholding in a sliding DCT,
            and a U-Net that sets its thresholds and corrects each step. ``"conv"`` adds a smaller U-Net alone.
            Or your own, which ends each layer and is trained with it: a module with ``forward(x, sigma)`` as in
            :mod:`torch_hpr.priors`, or a list of them.
        domain: ``"real"``, ``"complex"``, ``"nonnegative"``, or ``"auto"`` for that of the operator.

    Raises:
        ValueError: If the prior or the domain is unknown.
        TypeError: If a prior of your own cannot be called as ``prior(x, sigma)``.

    Example:
        >>> from torch_hpr import CodedDiffraction, relative_error, simulate
        >>> x = simulate.phantom("cell")
        >>> op = CodedDiffraction.random(x.shape, 4)
        >>> net = UnrolledHPR.from_pretrained("image")
        >>> bool(relative_error(net(simulate.measure(x, op, "type3", 0.2), op), x, ndim=2) < 1e-2)
        True
    """

    layer_version: Tensor
    log_range: Tensor
    conv: Steered | None
    prior: str | nn.Module
    # The buffer `layer_version` as a number, which a branch can read without waiting on a device.
    # Whole modules that were saved before the layer had versions have no attribute of their own.
    _layer_version = 1

    def __init__(
        self, layers: int = 12, prior: str | nn.Module | Sequence[nn.Module] = "scalar", domain: str = "auto"
    ) -> None:
        super().__init__()
        check_count("layers", layers)
        if isinstance(prior, str) and prior not in _VERSIONS:
            raise ValueError(
                f"prior must be 'scalar', 'frame', 'conv' or a module such as priors.Sparse(), not {prior!r}."
            )
        check_choice("domain", domain, DOMAINS)
        self.layers, self.domain = int(layers), domain
        self.prior = prior if isinstance(prior, str) else own_prior.as_module(prior)
        version = _VERSIONS[prior] if isinstance(prior, str) else storage.OWN_PRIOR_VERSION
        self._build(version, settings.count_for(domain))

    def forward(
        self, b: TensorLike, op: OperatorLike, valid: TensorLike | None = None, x0: TensorLike | None = None
    ) -> Tensor:
        """The signals, with the global phase that :class:`HuberL12PR` gives them.

        Args:
            b: Intensities of shape (*batch, *op.measurement_shape), in any unit.
            op: The measurement operator, on the device of the network.
            valid: Boolean and broadcastable to b. Where it is false, b is ignored and may hold NaN.
            x0: A start, in the shape and the units of the result.

        Returns:
            x, of shape (*batch, *op.signal_shape), in units such that ``op.intensity(x)`` is about b.

        Raises:
            ValueError: If b does not match the operator, or that sums incoherent modes or is on another device.
        """
        inputs, estimates = self._unroll(self._read(b, op, valid, x0))
        with full_precision(inputs.problem.b.device):
            for x in estimates:  # noqa: B007  Only the last is kept.
                pass
            return inputs.signals(x)

    @torch.no_grad()
    def solve(self, b: TensorLike, op: OperatorLike, valid: TensorLike | None = None) -> Solution:
        """The signals with the solver's verdict on them: whether they fit the readings, and which are outliers.

        It has no gradient. A good fit cannot show whether the prior has erased detail that the noise hides.

        Args:
            b, op, valid: As for :meth:`forward`.

        Returns:
            A :class:`Solution`.
        """
        op = as_operator(op)
        b, valid = as_tensor(b, "b", op.device), None if valid is None else as_tensor(valid, "valid", op.device)
        with full_precision(op.device):
            return assess(self(b, op, valid), b, op, valid)

    def layer_outputs(
        self, b: TensorLike, op: OperatorLike, valid: TensorLike | None = None, x0: TensorLike | None = None
    ) -> Tensor:
        """The signals after each layer, stacked on a new first axis.

        Args:
            b, op, valid, x0: As for :meth:`forward`.

        Returns:
            (layers, *batch, *op.signal_shape).
        """
        inputs, estimates = self._unroll(self._read(b, op, valid, x0))
        with full_precision(inputs.problem.b.device):
            return torch.stack([inputs.signals(x) for x in estimates])

    @classmethod
    def from_pretrained(cls, name: str | PathLike[str], prior: nn.Module | Sequence[nn.Module] | None = None) -> Self:
        """The shipped ``"image"``, ``"field"`` or ``"scalar"``, or a saved folder, on the CPU and in eval mode.

        No file holds code. So a network around a `prior` of your own needs such a module, and fills in its weights.

        Args:
            name: That of a shipped network, or a folder that :meth:`save_pretrained` wrote.
            prior: The module, if the network was saved around one.

        Returns:
            The network.

        Raises:
            FileNotFoundError: If there is no such network.
            ValueError: If the folder is damaged or of a newer format, or the prior does not match it.
        """
        return storage.load(cls, name, prior).eval()

    def save_pretrained(self, folder: str | PathLike[str]) -> None:
        """Write ``config.json`` and ``model.safetensors``.

        Args:
            folder: It is made if need be, and a network in it is replaced.

        Raises:
            ValueError: If a weight is NaN or infinite. Nothing is written then.
        """
        storage.save(self, self._layer_version, self._architecture(), folder)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._architecture().items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if storage.VERSION_KEY not in self._buffers:
            self._set_version(self._layer_version, self.log_settings.device)

    def _architecture(self) -> dict[str, int | str]:
        if isinstance(self.prior, str):
            return {"layers": self.layers, "prior": self.prior, "domain": self.domain}
        name = own_prior.chain_of(self.prior).name
        return {"layers": self.layers, "prior": storage.OWN_PRIOR, "prior_name": name, "domain": self.domain}

    @property
    def _own_prior(self) -> nn.Module | None:
        return None if isinstance(self.prior, str) else self.prior

    @property
    def _gates(self) -> list[nn.Module]:
        """Those through which each layer's images pass, for training to hook."""
        return [self.conv.entrance] if isinstance(self.conv, FrameCorrector) else []

    def _read(self, b: TensorLike, op: OperatorLike, valid: TensorLike | None, x0: TensorLike | None) -> Inputs:
        op, valid = unmasked(op, valid)
        op = as_operator(op)
        if op._modes is not None:
            raise ValueError(
                f"The network takes one coherent field, but each reading of this {type(op).__name__} sums "
                f"{op._modes} incoherent modes. Use the solver, HuberL12PR, which fits such sums."
            )
        if op.device != self.log_settings.device:
            raise ValueError(
                f"The network is on {self.log_settings.device}, but the operator is on {op.device}. "
                "Move one with .to(device)."
            )
        with full_precision(op.device):
            return read_inputs(b, op, valid, x0, self.domain, may_wait=False, whole=True)

    def _unroll(self, inputs: Inputs) -> tuple[Inputs, Iterator[Tensor]]:
        log_settings, device = self.log_settings.to(inputs.problem.b.dtype), inputs.problem.b.device
        half = self.training and _casts_to_bfloat16(device)
        with full_precision(device):
            if self._layer_version == 1:
                assert self.conv is None or isinstance(self.conv, ConvPrior)
                return version1.unroll(inputs, log_settings, self.conv)
            assert self.conv is None or isinstance(self.conv, Corrector | FrameCorrector)
            by_sparseness = self._layer_version == storage.FRAME_VERSION and self.conv is None
            priors = layer.Priors(self.conv, self._own_prior, by_sparseness, half)
            return layer.unroll(inputs, log_settings, self.log_range, priors)

    def _denoised(self, images: Tensor, sigma: Tensor, rms: Tensor) -> Tensor:
        """What the prior "frame" alone makes of images under white noise."""
        assert isinstance(self.conv, FrameCorrector)
        half = self.training and _casts_to_bfloat16(images.device)
        with full_precision(images.device):
            return self.conv.denoise(images, sigma, rms, self.domain == "nonnegative", half)

    def _set_version(self, version: int, device: torch.device | None = None) -> None:
        self._layer_version = version
        self.register_buffer(storage.VERSION_KEY, torch.tensor(version, device=device))

    def _build(self, version: int, count: int) -> None:
        """Make untrained weights for this version of the layer. In version 2, `count` settings say how many steps."""
        parts = 2 if self.domain in ("auto", "complex") else 1
        self._set_version(version)
        if version == 1:
            untrained = torch.tensor([*version1.SETTINGS.values()]).log()
            build: Callable[[int, int], Steered] = version1.build_prior
        else:
            self.register_buffer("log_range", settings.log_range(count), persistent=False)
            untrained, build = (
                self.log_range[0],
                partial(FrameCorrector if version == storage.FRAME_VERSION else Corrector, settings=count),
            )
        if self._own_prior is not None and self.domain == "nonnegative":
            untrained = settings.gentle(untrained)
        self.log_settings = nn.Parameter(untrained.repeat(self.layers, 1))
        self.conv = None
        if self.prior in ("conv", "frame"):
            self.prior = "frame" if version == storage.FRAME_VERSION else "conv"
            self.conv = build(parts, self.layers)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Weights bring the version of their layer with them, and its number of steps."""
        stored = state.get(prefix + "log_settings")
        device = (stored if isinstance(stored, Tensor) else self.log_settings).device
        if isinstance(stored, Tensor) and stored.ndim == 2:
            layers, count = stored.shape
            wanted = _stored_version(state.get(prefix + storage.VERSION_KEY), count)
            fits = count == len(version1.SETTINGS) if wanted == 1 else settings.is_count(count)
            if not fits:
                raise ValueError(f"The state dict is damaged: no layer of version {wanted} has {count} settings.")
            wanted = self._version_for(wanted)
            if (wanted, count) != (self._layer_version, self.log_settings.shape[1]):
                self._rebuild(wanted, layers, count)
        state[prefix + storage.VERSION_KEY] = torch.tensor(self._layer_version, device=device)
        super()._load_from_state_dict(state, prefix, *arguments)

    def _version_for(self, stored: int) -> int:
        """A prior of the caller's can start from the settings that were learned around a built-in one."""
        if self._own_prior is None and stored == storage.OWN_PRIOR_VERSION:
            raise ValueError("The state dict is of a network around a prior of your own. Pass that as prior=module.")
        if self._own_prior is not None and stored == 1:
            raise ValueError("The state dict has version 1 of the layer, which takes no prior of your own.")
        return stored if self._own_prior is None else storage.OWN_PRIOR_VERSION

    def _rebuild(self, version: int, layers: int, count: int) -> None:
        """The parameters stay the same objects, because an optimiser may hold them already."""
        held, like = dict(self.named_parameters()), self.log_settings
        self.layers = layers
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            self._build(version, count)
        storage.cast_like(self, like)
        if self.conv is not None:
            self.conv.train(self.training)
        for name, fresh in list(self.named_parameters()):
            if name not in held:
                continue
            held[name].data, held[name].grad = fresh.data, None
            owner, _, attribute = name.rpartition(".")
            setattr(self.get_submodule(owner), attribute, held[name])


def _casts_to_bfloat16(device: torch.device) -> bool:
    kind = device.type
    return kind != "meta" and torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.bfloat16


def _stored_version(version: Tensor | None, count: int) -> int:
    """That of a state dict whose layers have `count` settings each."""
    if version is None or version.is_meta:
        # Only versions 1 and 2 were ever stored without it, and their numbers of settings differ.
        return 1 if count == len(version1.SETTINGS) else 2
    # An average of state dicts holds it as a float.
    number = round(float(version))
    storage.check_version(number, "The state dict")
    return number

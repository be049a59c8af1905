"""Make an untrained network that starts from what another one has learned: ``inherit.py SOURCE LAYERS DOMAIN FOLDER``.

The source has the first version of the layer, a narrower U-Net and real images. What is new starts without any effect.
"""

import math
import sys

import torch

import torch_hpr as hpr
from torch_hpr.unrolled import settings, version1

# Where the statistics of the first version are now. It had the log of the mean intensity at 11.
STATISTICS = {old: old for old in range(11)} | {12: 11}
# Each of two steps takes this share of the first version's one, whose curvature was lower by this factor.
STEP_SHARE, CURVATURE = 0.38, 1.2
AS_ONE_STEP = {"next momentum": 1, "tolerance": 0.01} | dict.fromkeys(
    ["lookahead", "next lookahead", "recoil", "next recoil"], 0.03
)


def stretched(rows, layers):
    """The first and last layers are special, so those in the middle are left out or repeated."""
    ends = min(layers, len(rows)) // 3
    middle = torch.linspace(ends, len(rows) - ends - 1, layers - 2 * ends).round().long()
    return torch.cat([rows[:ends], rows[middle], rows[len(rows) - ends :]])


def corner(target, source):
    """Old outputs read old inputs only. New outputs keep their random weights."""
    target[: len(source)] = 0
    target[tuple(slice(size) for size in source.shape)] = source


def inherit_settings(new, old):
    """Of a nonnegative image, one step becomes two that do much the same. Else only what the prior sets is kept."""
    names = [
        *settings.Settings._fields,
        *settings.Stride._fields,
        *(f"next {name}" for name in settings.Stride._fields),
    ]
    if old._layer_version == 1:
        sources = {name: (place, 1) for place, name in enumerate(version1.SETTINGS)}
        sources |= {"noise": (0, CURVATURE)} | dict.fromkeys(["step", "next step"], (0, STEP_SHARE * CURVATURE))
        for name, value in AS_ONE_STEP.items():
            new.log_settings[:, names.index(name)] = math.log(value)
    else:
        sources = {name: (names.index(name), 1) for name in ("noise", "threshold")}
    for name, (source, factor) in sources.items():
        target = names.index(name)
        new.log_settings[:, target] = stretched(old.log_settings, new.layers)[:, source] + math.log(factor)
        new.conv.adapt.weight[target] = old.conv.adapt.weight[source]
        new.conv.adapt.bias[target] = old.conv.adapt.bias[source]


def inherit_prior(new, old, first_version):
    new.depth_code[:] = stretched(old.depth_code, len(new.depth_code))
    new.read_on.load_state_dict(old.read_on.state_dict())
    new.read_in.weight.zero_()
    new.read_in.bias[:] = old.read_in.bias
    for source, target in STATISTICS.items() if first_version else enumerate(range(old.read_in.in_features)):
        new.read_in.weight[:, target] = old.read_in.weight[:, source]
    if first_version:
        # It measured the dim readings against the others, and its residuals in a smaller unit.
        weight = new.read_in.weight
        weight[:, 1] -= 3.2 / 3 * weight[:, 3]
        weight[:, 2] -= 1.6 / 3 * weight[:, 4]
        new.read_in.bias += math.log(2) / 6 * weight[:, 0] - (1.6 * 4 / 3 - 2) * weight[:, 4]
    for name in ("weight", "bias"):
        targets, sources = (getattr(p.modulate, name).split([c.out_channels for c in p.encode] * 2) for p in (new, old))
        for target, source in zip(targets, sources, strict=True):
            corner(target, source)
    for name, source in old.named_parameters():
        if name.startswith(("recall", "encode", "decode", "down", "up", "head.bias")):
            corner(new.get_parameter(name), source)

    # Channels come in fours, one for each pixel of a 2 × 2 block. A real picture becomes a complex one's real part.
    spacing = new.parts // old.parts
    head, source = new.head.weight.unflatten(1, (-1, 4)), old.head.weight.unflatten(1, (-1, 4))
    head[: len(source)] = 0
    head[: len(source), : spacing * source.shape[1] : spacing] = source
    for name in ("weight", "bias"):
        tail, source = (getattr(p.tail, name).unflatten(0, (-1, 4)) for p in (new, old))
        for target, rows in zip(tail[::spacing], source, strict=True):
            corner(target, rows)


@torch.no_grad()
def inherited(old, layers, domain):
    new = hpr.UnrolledHPR(layers, "conv", domain)
    inherit_settings(new, old)
    inherit_prior(new.conv, old.conv, old._layer_version == 1)
    return new


if __name__ == "__main__":
    source, layers, domain, folder = sys.argv[1:]
    torch.manual_seed(0)
    inherited(hpr.UnrolledHPR.from_pretrained(source), int(layers), domain).save_pretrained(folder)

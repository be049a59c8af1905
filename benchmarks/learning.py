"""What training gives a user: from readings alone against with their truth, and a CNN here against in deepinv."""

import argparse
import logging
import time
import warnings

import lightning
import torch
from common import print_header, print_row
from network_common import load_photos
from torch import nn

import torch_hpr as hpr
from torch_hpr.training import MeasuredDataModule, TrainingModule

SIDE, LAYERS, BATCH = 32, 8, 8
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def psnr(estimate, x):
    return float(-10 * (estimate - x).abs().square().flatten(1).mean(1).log10().mean())


def counts(x, op, photons, outliers=0.0):
    """In the units of x. An outlier adds up to ten times the mean."""
    clean = op.intensity(x)
    mean = clean.flatten(1).mean(1).reshape(-1, *[1] * (clean.ndim - 1))
    b = torch.poisson(clean / mean * photons) * mean / photons
    return b + (torch.rand(b.shape) < outliers) * torch.rand(b.shape) * 10 * mean


def fit(module, data, steps):
    """The CPU seconds that it took."""
    start = time.process_time()
    lightning.Trainer(max_steps=steps, limit_val_batches=0, accelerator="cpu", **QUIET).fit(module, data)
    return time.process_time() - start


def wires(count):
    """Straight tracks of two widths on a grey ground, as on a chip. No shipped network has seen any."""
    x = torch.full((count, SIDE, SIDE), 0.25)
    for picture in x:
        for track in range(14):
            row, first, length = torch.randint(SIDE, (3,)).tolist()
            view = picture.T if track % 2 else picture
            view[row : row + 1 + track // 2 % 2, max(0, first - 8) : first + length] = 0.9 if track % 2 else 0.6
    return x


def from_readings_alone(steps, losses):
    op, x = hpr.CodedDiffraction.random((SIDE, SIDE), 4), wires(2064)
    b = counts(x, op, 10, 0.02)
    with torch.no_grad():
        start = psnr(hpr.UnrolledHPR.from_pretrained("image")(b[:64], op), x[:64])
    print_header(f"wires, {steps} steps", "PSNR", "gain", "CPU seconds")
    print_row("image", f"{start:.1f}", "", "")
    for loss in losses:
        module = TrainingModule(loss=loss, learning_rate=1e-3)
        seconds = fit(module, MeasuredDataModule(b[64:], op, x[64:] if loss == "supervised" else None), steps)
        with torch.no_grad():
            score = psnr(module(b[:64], op), x[:64])
        print_row(loss, f"{score:.1f}", f"{score - start:.1f}", f"{seconds:.0f}")


class SmallCNN(nn.Module):
    def __init__(self, width=16):
        super().__init__()
        convolutions = [nn.Conv2d(i, o, 3, padding=1) for i, o in [(2, width), (width, width), (width, 1)]]
        self.body = nn.Sequential(convolutions[0], nn.ReLU(), convolutions[1], nn.ReLU(), convolutions[2])
        nn.init.zeros_(self.body[-1].weight), nn.init.zeros_(self.body[-1].bias)

    def forward(self, x, sigma):
        pictures = x.real.reshape(-1, 1, SIDE, SIDE)
        levels = torch.as_tensor(sigma).reshape(-1, 1, 1, 1).expand_as(pictures)
        return (pictures + self.body(torch.cat([pictures, levels], 1))).reshape(x.shape).to(x.dtype)


class Unfolded(nn.Module):
    """deepinv's unfolded proximal gradient descent on the amplitude loss, from a flat picture."""

    def __init__(self, op, layers):
        import deepinv

        super().__init__()
        linear = deepinv.physics.LinearPhysics(lambda x, **_: op(x[:, 0]), lambda z, **_: op.adjoint(z)[:, None])
        self.physics = deepinv.physics.PhaseRetrieval(linear)
        self.model = deepinv.unfolded.unfolded_builder(
            "PGD",
            params_algo={"stepsize": [0.2] * layers, "g_param": [0.05] * layers, "lambda": 1.0},
            trainable_params=["stepsize", "g_param"],
            data_fidelity=deepinv.optim.AmplitudeLoss(),
            prior=deepinv.optim.PnP(SmallCNN()),
            max_iter=layers,
            custom_init=self._start,
        )

    @staticmethod
    def _start(b, physics):
        x = b.flatten(1).mean(1).sqrt().reshape(-1, 1, 1, 1).expand(-1, 1, SIDE, SIDE).to(torch.complex64)
        return {"est": (x, x)}

    def forward(self, b, op, valid=None):
        # Its gradient is NaN where a reading is zero.
        return self.model(b.clamp(min=1e-6), self.physics)[:, 0].real


def crops(split, each):
    photos = load_photos(split, 128)
    corners = torch.randint(128 - SIDE, (each, 2)).tolist()
    x = torch.cat([photos[:, row : row + SIDE, column : column + SIDE] for row, column in corners])
    return x[x.mean((1, 2)) > 0.05]


def own_prior(seconds):
    """Both get the same trainer, loss and data, and as many steps as fit in the time."""
    op, training, test = hpr.CodedDiffraction.random((SIDE, SIDE), 4), crops("train", 16), crops("test", 8)
    builders = {
        "UnrolledHPR": lambda: hpr.UnrolledHPR(LAYERS, SmallCNN(), "nonnegative"),
        "deepinv": lambda: Unfolded(op, 2 * LAYERS),
    }
    print_header(f"PSNR after {seconds} s (steps)", *builders)
    for outliers in (0, 0.05):
        data = MeasuredDataModule(counts(training, op, 20, outliers), op, training, batch_size=BATCH)
        b, cells = counts(test, op, 20, outliers), []
        for build in builders.values():
            steps = round(seconds * 12 / fit(TrainingModule(network=build()), data, 12))
            fit(module := TrainingModule(network=build(), learning_rate=2e-3), data, steps)
            with torch.no_grad():
                cells.append(f"{psnr(module(b, op), test):.1f} ({steps})")
        print_row(f"{outliers:.0%} outliers", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("readings", "prior"))
    parser.add_argument("--steps", type=int, default=600, help="for readings")
    parser.add_argument("--losses", nargs="+", default=["split", "supervised"], help="for readings")
    parser.add_argument("--seconds", type=int, default=20, help="for prior")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*(many workers|LeafSpec)")
    torch.manual_seed(arguments.seed)
    if arguments.table == "readings":
        from_readings_alone(arguments.steps, arguments.losses)
    else:
        own_prior(arguments.seconds)

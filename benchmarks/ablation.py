"""What the learned scalars and the convolutional prior each add. First train the middle network:

torch-hpr train --config train/image.yaml -o runs/ablation --model.start_from=null --model.layers=10 \
    --model.prior=scalar --model.denoising=0 --model.learning_rate=5e-3 --trainer.max_epochs=1
"""

import torch
from common import image_sets, print_header, print_row, seeded

import torch_hpr as hpr
from torch_hpr import simulate

CASES = {
    "clean": ("none", 0, 4),
    "Type III, η = 0.2": ("type3", 0.2, 4),
    "Gaussian, η = 0.1": ("gaussian", 0.1, 4),
    "shot, a = 27": ("shot", 27, 4),
    "one mask, Gaussian, η = 0.1": ("gaussian", 0.1, 1),
}

if __name__ == "__main__":
    rng = seeded(__doc__)
    torch.set_grad_enabled(False)
    shipped, sets = hpr.UnrolledHPR.from_pretrained("image"), image_sets(rng)
    untrained = hpr.UnrolledHPR(shipped.layers, "scalar", shipped.domain)
    networks = untrained, hpr.UnrolledHPR.from_pretrained("runs/ablation/network"), shipped
    print_header("mean error over the six sets", "untrained", "scalars learned", "with the frame's U-Net")
    for label, (noise, level, masks) in CASES.items():
        errors = []
        for x in (images[:8] for images in sets.values()):
            op = hpr.CodedDiffraction.random(x.shape[1:], masks, rng)
            b = simulate.measure(x, op, noise, level, generator=rng)
            errors.append([hpr.relative_error(net(b, op), x, 2).mean() for net in networks])
        print_row(label, *torch.tensor(errors).mean(0))

"""cdtools on a scan, with its result turned into one of our operators."""

import time

import torch

import torch_hpr as hpr
from torch_hpr.operators import Detected

# Its default of 200 pixels around the object makes every step of Adam several times dearer.
PADDING = 8


def reconstruct(b, op, valid, stages, near_field=None):
    """The operator, x, the patterns as its own model predicts them, and the seconds that the fit took.

    `stages` are (epochs, learning rate, batch size). `near_field` is (wavelength, pixel, distance).
    """
    import cdtools

    start = time.process_time()
    torch.manual_seed(0)
    wavelength, pixel, distance = near_field or (1e-10, 1e-4, 1.0)
    centred = (lambda image: image) if near_field else (lambda image: torch.fft.fftshift(image, (-2, -1)))
    basis = pixel * torch.tensor([[0.0, -1], [-1, 0], [0, 0]])
    geometry = {"basis": basis, "distance": distance}
    object_basis = (
        basis if near_field else cdtools.tools.initializers.exit_wave_geometry(basis, b.shape[1:], wavelength, distance)
    )
    translations = op.positions.float() @ object_basis.T.float()
    mask = None if valid is None else centred(valid)
    data = cdtools.datasets.Ptycho2DDataset(
        translations, centred(b), wavelength=wavelength, detector_geometry=geometry, mask=mask
    )
    model = cdtools.models.FancyPtycho.from_dataset(data, near_field=bool(near_field), obj_padding=PADDING)
    if not near_field:
        model.probe.data[0] = op.probe * (model.probe.data.norm() / op.probe.norm())
    optimiser = cdtools.reconstructors.AdamReconstructor(model, data)
    for epochs, rate, batch in stages:
        for _ in optimiser.optimize(epochs, lr=rate, batch_size=batch):
            pass
    seconds = time.process_time() - start

    with torch.no_grad():
        pixels = cdtools.tools.interactions.translations_to_pixel(model.obj_basis, translations)
        positions = pixels - model.min_translation + model.translation_scale * model.translation_offsets
        optics = hpr.Ptychography(model.probe[0] * model.probe_norm, positions, model.obj.shape, op.transfer)
        background = model.background.square()
        ours = Detected(optics, model.weights.square(), background if near_field else torch.fft.ifftshift(background))
        predicted = torch.cat([model(rows, translations[rows]) for rows in torch.arange(len(b)).split(64)])
    return ours, model.obj.detach(), predicted if near_field else torch.fft.ifftshift(predicted, (-2, -1)), seconds

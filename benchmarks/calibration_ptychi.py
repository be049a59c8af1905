"""pty-chi on a far-field scan."""

import logging
import time

import torch

# Pixels around the object, into which refined positions may move.
PADDING = 8


def epochs(b, op, method, batch_size, momentum=0.0, step=1.0, positions=True, gains=True):
    """After each epoch of "LSQML" or "RPIE": the patterns as its own model predicts them, and the seconds so far."""
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    start = time.process_time()
    options = getattr(api, f"{method}Options")()
    options.data_options.fft_shift = False
    loop = options.reconstructor_options
    loop.default_device, loop.batch_size, loop.random_seed = api.Devices.CPU, batch_size, 0
    loop.displayed_loss_function = None
    if method == "LSQML":
        loop.momentum_acceleration_gain = momentum
        options.object_options.optimal_step_size_scaler = options.probe_options.optimal_step_size_scaler = step
    else:
        options.object_options.step_size = options.probe_options.step_size = step
    options.probe_position_options.optimizable = positions
    weights = options.opr_mode_weight_options
    weights.optimizable, weights.optimize_intensity_variation, weights.optimize_eigenmode_weights = gains, gains, False
    places = op.positions.float() - (op.positions.amax(0) / 2).round()
    probe = op.probe * (b.sum((1, 2)).mean() / b[0].numel()).sqrt() / op.probe.norm()
    task = PtychographyTask(
        options,
        diffraction_data=b,
        object_data=torch.ones(1, *(size + 2 * PADDING for size in op.signal_shape), dtype=torch.complex64),
        probe_data=probe[None, None].cfloat(),
        probe_position_y_px=places[:, 0],
        probe_position_x_px=places[:, 1],
    )
    logging.getLogger("ptychi").setLevel(logging.ERROR)
    seconds = 0.0
    while True:
        task.run(1)
        seconds += time.process_time() - start
        with torch.no_grad():
            predicted = torch.cat([task.reconstructor.forward_model(rows) for rows in torch.arange(len(b)).split(64)])
        yield predicted, seconds
        start = time.process_time()

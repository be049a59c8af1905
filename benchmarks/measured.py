"""The measured sets with default arguments, beside projections. Run it alone."""

import measured_sets
import torch
from common import print_header, print_row, seeded, timed
from instruments import scene_in_space, zingers
from measured_sets import misfit

import torch_hpr as hpr


def print_solved(name, b, op, scored):
    solution, seconds = timed(hpr.HuberL12PR(prior="pixels").solve, b, op)
    print_row(name, f"{misfit(solution.x, *scored):.3f}", f"{seconds:.1f}", hpr.Status(int(solution.status)).name)


if __name__ == "__main__":
    rng = seeded(__doc__)
    torch.set_grad_enabled(False)
    print_header("set", "‖\\|Ax\\| − √b‖ / ‖√b‖", "seconds", "status")

    (b, op), held_out = measured_sets.cell()
    print_solved("cell: 10 planes fitted, 11 others scored", b, op, held_out)
    x, seconds = timed(scene_in_space(op, torch.ones(op.signal_shape, dtype=op.dtype)).projections, b)
    print_row("the same by 500 projections", f"{misfit(x, *held_out):.3f}", f"{seconds:.1f}", "")

    b, op = measured_sets.star()
    print_solved("star: 516 patterns of 128 × 128, with a refined probe", b, op, (b, op))
    print_solved("the same with 1% zingers, scored without them", zingers(b, 0.01, rng), op, (b, op))

    b, op = measured_sets.rings()
    print_solved("rings: 93 frames of 384 × 384, with the known defocus", b, op, (b, op))

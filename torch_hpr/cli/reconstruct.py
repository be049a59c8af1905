"""``torch-hpr reconstruct``."""

import argparse
import json
import math
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .options import add_method_flags, printable, whole_number

if TYPE_CHECKING:
    from ..io import Array, Detector
    from ..operators import Operator
    from .batches import FrameReport

REPORT_VERSION = 1
_UNTRUSTED = 3


def add_parser(commands: Any) -> None:
    summary = "recover a signal or image from measured intensities"
    parser = commands.add_parser(
        "reconstruct",
        help=summary,
        description=f"{summary}. FILE:name picks a variable or data set inside a file.",
        epilog="Exit status: 0 if every frame is trusted, 2 for bad input, 3 if a frame is not trusted.",
    )
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="one frame, or a stack of them")
    setup = parser.add_argument_group("the operator").add_mutually_exclusive_group(required=True)
    setup.add_argument("--matrix", metavar="FILE", help="(n, p)")
    setup.add_argument("--masks", metavar="FILE", help="coded diffraction: (L, H, W) or (H, W, L)")
    setup.add_argument("--probe", metavar="FILE", help="ptychography: (h, w), with --positions")
    parser.add_argument("--positions", metavar="FILE", help="the row and column of each patch, in pixels")

    data = parser.add_argument_group("the data")
    data.add_argument("--amplitudes", action="store_true", help="the data are |Ax|, not its square")
    data.add_argument("--centred", "--centered", action="store_true", help="the zero frequency is in the middle")
    data.add_argument("--bad-pixels", metavar="FILE", help="non-zero at the pixels to ignore")
    data.add_argument("--saturation", type=float, metavar="LEVEL", help="ignore readings from this level up")
    data.add_argument("--dark", metavar="FILE", help="a dark frame to subtract (a constant level is found unaided)")
    data.add_argument("--mask-axis", choices=("first", "last"), help="where the masks or positions run, if unclear")
    data.add_argument("--frame-axis", choices=("first", "last"), help="where the frames run, if unclear")

    output = parser.add_argument_group("the output")
    output.add_argument("-o", "--output", type=Path, required=True, help=".npy, .npz, .mat, .h5, .tif or .png")
    output.add_argument("--json", type=Path, metavar="FILE", help="write the report on each frame")
    output.add_argument("--figure", type=Path, metavar="FILE", help="draw the first frame")
    output.add_argument("--overwrite", action="store_true", help="replace files that exist, though never an input")
    add_method_flags(parser)
    parser.add_argument("--batch-size", type=whole_number(1), help="frames at a time (default: by their size)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    import numpy as np
    from tqdm.auto import tqdm

    from ..io import check_writable, find_layout, open_array, write_arrays
    from .batches import choose_batch_size, frame_reports, reconstruct_batches
    from .methods import device_named, method_named

    _check_paths(arguments)
    device, label = device_named(arguments.device), arguments.measurements
    op, method = _operator(arguments).to(device), method_named(arguments.method, arguments.domain, device)
    detector = _detector(arguments, op)
    reports: list[FrameReport] = []
    # The results wait in a file, so that a long stack needs no more memory than a short one.
    with open_array(label) as stored, tempfile.TemporaryFile(dir=arguments.output.parent) as spool:
        layout = find_layout(stored.shape, op.measurement_shape, label, arguments.mask_axis, arguments.frame_axis)
        count, shape = math.prod(layout.frames), (*layout.frames, *op.signal_shape)
        check_writable(arguments.output, shape, 8 * math.prod(shape))
        size = choose_batch_size(op, layout, stored, arguments.batch_size)
        _check_room(arguments.output, 2 * 16 * math.prod(shape))
        print(f"{count} x {op.measurement_shape} readings, for signals of {op.signal_shape}, on {device}.")

        show_iterations = count == 1 and sys.stderr.isatty()
        with tqdm(total=count, unit=" frames", disable=count == 1) as bar:
            for solution in reconstruct_batches(stored, label, layout, detector, op, method, size, show_iterations):
                if not reports:
                    first = solution
                x = solution.x.numpy(force=True)
                spool.write(x.tobytes())
                reports += (new := frame_reports(solution, len(reports)))
                bar.write("\n".join(map(_line, new)))
                bar.update(len(new))
        spool.flush()
        write_arrays(arguments.output, {"x": np.memmap(spool, x.dtype, "r", shape=shape)})

    ignored = {cause: number for cause, number in detector.counts.items() if number}
    for cause, number in ignored.items():
        print(f"Ignored {number} readings that were {cause}.")
    note = " (the modulus only, scaled to 16 bits)" if arguments.output.suffix.lower() == ".png" else ""
    print(f"Saved {printable(arguments.output)}{note}")
    if arguments.json:
        _write_report(arguments.json, reports, ignored)
    if arguments.figure:
        from .summary import save_summary

        save_summary(first, 0, op, f"{printable(Path(label).name)}\n{_line(reports[0])}", arguments.figure)
    return _exit_status(reports)


def _check_paths(arguments: argparse.Namespace) -> None:
    from .._common import check_output
    from ..io import split_source

    if (arguments.probe is None) != (arguments.positions is None):
        raise ValueError("--probe and --positions go together.")
    if arguments.centred and arguments.matrix:
        raise ValueError("--centred is for diffraction patterns. A matrix has no zero frequency.")
    names = ("measurements", "matrix", "masks", "probe", "positions", "bad_pixels", "dark")
    inputs = [split_source(source)[0] for name in names if (source := getattr(arguments, name)) is not None]
    inputs += [Path(arguments.method, name) for name in ("config.json", "model.safetensors")]
    outputs = [path for path in (arguments.output, arguments.json, arguments.figure) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--output, --json and --figure must name different files.")
    for path in outputs:
        check_output(path, inputs, arguments.overwrite)
    if arguments.figure:
        from .._common import check_figure_path

        check_figure_path(arguments.figure, inputs, arguments.overwrite)


def _check_room(output: Path, needed: int) -> None:
    import shutil

    if needed > (free := shutil.disk_usage(output.parent).free):
        raise ValueError(f"The result needs up to {needed / 1e9:,.1f} GB of disk, but {free / 1e9:.1f} GB is free.")


def _operator(arguments: argparse.Namespace) -> "Operator":
    from ..io import read_masks, read_matrix, read_scan

    if arguments.matrix is not None:
        return read_matrix(arguments.matrix)
    if arguments.masks is not None:
        return read_masks(arguments.masks, arguments.mask_axis)
    return read_scan(arguments.probe, arguments.positions)


def _detector(arguments: argparse.Namespace, op: "Operator") -> "Detector":
    from ..io import Detector, find_layout, read_array

    def pixel_map(source: str) -> "Array":
        """One value for each pixel of the detector, or for each reading of a frame."""
        values = read_array(source)
        if values.shape == op.measurement_shape[1:]:
            return values
        layout = find_layout(values.shape, op.measurement_shape, source, arguments.mask_axis, "first")
        if layout.frames or values.dtype.kind == "c":
            raise ValueError(f"{source} has shape {values.shape}, but it must be real and describe one frame.")
        return layout.arrange(values)

    bad = None if arguments.bad_pixels is None else pixel_map(arguments.bad_pixels) != 0
    dark = 0.0 if arguments.dark is None else pixel_map(arguments.dark).real
    return Detector(arguments.amplitudes, arguments.centred, bad, dark, arguments.saturation)


def _line(report: "FrameReport") -> str:
    verdict = "trusted" if report.trusted else f"NOT TRUSTED ({report.status})"
    return f"frame {report.frame}: {verdict}, misfit {report.misfit:.3g}, outliers {report.outlier_share:.2%}"


def _write_report(path: Path, reports: list["FrameReport"], ignored: dict[str, int]) -> None:
    from .._common import replacing

    content = {"format_version": REPORT_VERSION, "ignored_readings": ignored, "frames": [asdict(r) for r in reports]}
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _exit_status(reports: list["FrameReport"]) -> int:
    from ..verdict import Status

    failed = [report.status for report in reports if not report.trusted]
    for status in sorted(set(failed)):
        print(f"{failed.count(status)} of {len(reports)} frames: {Status[status].advice}.", file=sys.stderr)
    return _UNTRUSTED if failed else 0

"""``torch-hpr reconstruct``."""

import argparse
import json
import math
import sys
import textwrap
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from .cxi_flags import add_cxi_flags, instrument_of_measurements
from .data_flags import DATA_FILE_FLAGS, Recording, add_data_flags, measurements_in, recording_from
from .hologram_flags import add_hologram_flags, result_shape, rounded_lengths, with_distances_of, with_settled_holograms
from .operator_flags import add_operator_flags, instrument_files
from .options import add_method_flags, printable, whole_number
from .prior_flags import add_prior_flags, knowledge_from, method_options
from .refinement import (
    CONSTRAINED_VERSION,
    SET_UP_VERSION,
    Refinement,
    add_refinement_flags,
    refinement_from,
    started_from,
)

if TYPE_CHECKING:
    from ..io import Array
    from ..operators import Operator
    from .batches import FrameReport
    from .drawn import Drawn
    from .journal import Journal
    from .knowledge import Knowledge
    from .methods import Method

REPORT_VERSION = 1
_UNTRUSTED = 3
# Sides of a pixel that differ by less than this share differ by rounding.
_SQUARE = 1e-6
# So many letters fit across the figure.
_TITLE_WIDTH = 100
# What may differ when an interrupted run goes on, because the results do not depend on it.
_FREE_TO_CHANGE = {"run", "default_of", "flags", "output", "json", "figure", "overwrite", "batch_size", "device"}


def add_parser(commands: Any) -> None:
    summary = "recover a signal or image from measured intensities"
    parser = commands.add_parser(
        "reconstruct",
        help=summary,
        description=f"{summary}. FILE:name picks a variable or data set inside a file.",
        epilog="Exit status: 0 if every frame is trusted, 2 for bad input, 3 if a frame is not trusted, and 130 or 143 "
        "if the run was interrupted. The same command then goes on from the finished frames.",
    )
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="one frame or a stack of them: a file or a folder")
    add_operator_flags(parser)
    add_hologram_flags(parser)
    add_cxi_flags(parser)
    add_prior_flags(parser)
    add_refinement_flags(parser)
    add_data_flags(parser)

    output = parser.add_argument_group("the output")
    output.add_argument("-o", "--output", type=Path, required=True, help=".npy, .npz, .mat, .h5, .tif or .png")
    output.add_argument("--json", type=Path, metavar="FILE", help="write the report on each frame")
    output.add_argument("--figure", type=Path, metavar="FILE", help="draw the first frame")
    output.add_argument(
        "--deviation", type=Path, metavar="FILE", help="save each entry's standard deviation, and draw it in the figure"
    )
    output.add_argument("--overwrite", action="store_true", help="replace files that exist, though never an input")
    add_method_flags(parser)
    parser.add_argument("--batch-size", type=whole_number(1), help="frames at a time (default: by their size)")
    parser.set_defaults(run=run, default_of=parser.get_default)


def run(arguments: argparse.Namespace) -> int:
    from ..io import CONTAINERS, Stored, check_writable, open_array
    from .detector_flags import findings
    from .journal import check_room, journal_beside
    from .memory import choose_batch_size
    from .methods import device_named, method_named

    with open_array(arguments.measurements) as stored:
        _check_paths(arguments, stored.parts)
        device = device_named(arguments.device)
        patterns = measurements_in(arguments, stored)
        recording = recording_from(arguments, patterns, instrument_of_measurements(arguments, patterns))
        recording = with_settled_holograms(arguments, recording)
        op = recording.instrument.operator(recording.pattern_shape).to(device)
        if arguments.start_from is not None:
            op = started_from(arguments.start_from, op)
            recording = with_distances_of(op, recording)
        knowledge = knowledge_from(arguments, recording, op)
        options = method_options(arguments, knowledge, recording, op)
        refinement = refinement_from(arguments, recording.instrument, op, options)
        method = refinement or method_named(arguments.method, device=device, **options)
        shape = (*recording.layout.frames, *result_shape(op))
        check_writable(arguments.output, shape, 8 * math.prod(shape))
        if mapped := arguments.deviation is not None:
            check_writable(arguments.deviation, shape, 8 * math.prod(shape))
        size = choose_batch_size(op, recording, method, 1 if refinement else arguments.batch_size)
        check_room(arguments.output, 2 * 16 * math.prod(shape))
        if recording.stored.load_part is None:
            recording = replace(recording, stored=Stored.of(recording.stored.read(recording.label)))
        readings = f"{recording.frame_count} x {op.measurement_shape} readings"
        print(
            f"{readings}, for signals of {result_shape(op)}, on {device}: {recording.instrument.summary}.", flush=True
        )

        with journal_beside(arguments.output, *_identity(arguments, recording, op, method, knowledge)) as journal:
            _solve_the_rest(recording, op, method, size, journal, mapped)
            first = _first_frame(recording, op, method, journal, mapped) if arguments.figure else None
            if "distances" in arguments.refine:
                for frame, distances in enumerate(journal.results()["distances"]):
                    print(f"frame {frame}: refined to {rounded_lengths(distances)}")
            _write_outputs(arguments, recording, op, knowledge, journal, first)

    for cause, number in journal.ignored.items():
        print(f"Ignored {number} readings that were {cause}.")
    for finding in findings(journal.reports, arguments.dark is not None or recording.stored.stated.dark is not None):
        print(finding)
    note = " (the modulus only, scaled to 16 bits)" if arguments.output.suffix.lower() == ".png" else ""
    print(f"Saved {printable(arguments.output)}{note}")
    if refinement and arguments.output.suffix.lower() not in CONTAINERS:
        print("That format holds x alone. Write .h5, .npz or .mat to keep the refined set-up.")
    return _exit_status(journal.reports)


def _check_paths(arguments: argparse.Namespace, parts: tuple[Path, ...]) -> None:
    """`parts` are the further files that hold the measurements."""
    from .._common import check_figure_path, check_output
    from ..io import is_source, split_source

    sources = [getattr(arguments, name) for name in DATA_FILE_FLAGS]
    inputs = [split_source(source)[0] for source in sources if source is not None and is_source(source)]
    inputs += instrument_files(arguments) + [arguments.start_from] * bool(arguments.start_from)
    inputs += [*parts, *(path for folder in inputs[1:] if folder.is_dir() for path in folder.iterdir())]
    inputs += [Path(arguments.method, name) for name in ("config.json", "model.safetensors")]
    outputs = [path for path in (arguments.output, arguments.json, arguments.figure, arguments.deviation) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("--output, --json, --figure and --deviation must name different files.")
    if arguments.deviation and arguments.deviation.suffix.lower() == ".png":
        raise ValueError("A PNG would lose the scale of the deviations. Give --deviation a .npy, .h5, .mat or .tif.")
    for path in outputs:
        check_output(path, inputs, arguments.overwrite)
    if arguments.figure:
        check_figure_path(arguments.figure, inputs, arguments.overwrite)


def _identity(
    arguments: argparse.Namespace,
    recording: Recording,
    op: "Operator",
    method: "Method | Refinement",
    knowledge: "Knowledge",
) -> tuple[dict[str, Any], dict[str, str]]:
    """All that the results depend on, and the flags' defaults.

    Inputs count by their values, which a file's date says little about.
    """
    import numpy as np
    from torch import nn

    from .journal import digest

    def values(module: object) -> str:
        state = module.state_dict() if isinstance(module, nn.Module) else {}
        # Journals of version 1 were written without the version of the layer, which the weights imply.
        tensors = (tensor for name, tensor in state.items() if name != "layer_version")
        return digest(tensor.numpy(force=True) for tensor in tensors)

    def as_text(flags: dict[str, Any]) -> dict[str, str]:
        return {f"--{name.replace('_', '-')}": str(value) for name, value in flags.items()}

    flags = {name: value for name, value in vars(arguments).items() if name not in _FREE_TO_CHANGE}
    inputs: dict[str, Any] = {
        "the version of torch-hpr": __version__,
        "the measurements": [flags.pop("measurements"), recording.stored.shape, digest(recording.stored_values())],
        "the instrument": values(op),
        "the detector's maps": digest(v for v in vars(recording.detector).values() if isinstance(v, np.ndarray)),
        "the network": values(method),
    }
    detector = recording.detector
    if any(limits := [detector.highest, detector.lowest, *(str(gap) for gap in detector.gaps)]):
        inputs["the detector's limits"] = limits
    # These count by what they come to, in whatever order or file they were given.
    del flags["constraint"]
    flags.pop("radiation", None)
    if known := knowledge.arrays():
        inputs["what is known of the specimen"] = {name: digest([array]) for name, array in known.items()}
    return inputs | as_text(flags), as_text({name: arguments.default_of(name) for name in flags})


def _solve_the_rest(
    recording: Recording, op: "Operator", method: "Method | Refinement", size: int, journal: "Journal", mapped: bool
) -> None:
    from tqdm.auto import tqdm

    from .batches import frame_reports, reconstruct_batches
    from .drawn import Drawn

    count, done = recording.frame_count, len(journal.reports)
    if done:
        print(f"Going on after the {done} frames that an interrupted run finished.", flush=True)
    if done == count:
        return
    on_screen = sys.stderr.isatty()
    with tqdm(total=count, initial=done, unit=" frames", disable=count == 1 or not on_screen) as bar:
        for batch in reconstruct_batches(recording, op, method, size, done, count == 1 and on_screen, mapped):
            if not journal.reports:
                Drawn.first_of(batch, op).save(journal.first_frame, batch.refined is not None)
            reports = frame_reports(batch, len(journal.reports))
            journal.add(batch.results(), reports, batch.ignored)
            bar.write("\n".join(map(_line, reports)))
            sys.stdout.flush()
            bar.update(len(reports))


def _first_frame(
    recording: Recording, op: "Operator", method: "Method | Refinement", journal: "Journal", mapped: bool
) -> "Drawn":
    """Only a journal of an earlier release lacks it."""
    from .batches import reconstruct_batches
    from .drawn import Drawn

    kept = Drawn.load(journal.first_frame, op)
    return kept or Drawn.first_of(next(reconstruct_batches(recording, op, method, 1, deviation=mapped)), op)


def _write_outputs(
    arguments: argparse.Namespace,
    recording: Recording,
    op: "Operator",
    knowledge: "Knowledge",
    journal: "Journal",
    first: "Drawn | None",
) -> None:
    """They appear together, or an interrupted run would leave one in the way of its own repetition."""
    from .._common import new_outputs
    from ..io import write_arrays

    paths = [path for path in (arguments.output, arguments.deviation, arguments.json, arguments.figure) if path]
    with new_outputs(paths, arguments.overwrite) as partials:
        partial = dict(zip(paths, partials, strict=True))
        arrays = _arrays(recording, op, knowledge, journal)
        if arguments.deviation:
            write_arrays(partial[arguments.deviation], {"deviation": arrays.pop("deviation")}, "deviation")
        write_arrays(partial[arguments.output], arrays, "x")
        if arguments.json:
            _write_report(partial[arguments.json], recording, journal)
        if first is not None:
            from .summary import save_summary

            title = f"{printable(Path(recording.label).name)}\n{textwrap.fill(_line(journal.reports[0]), _TITLE_WIDTH)}"
            path = partial[arguments.figure]
            save_summary(first.solution, first.op, recording.instrument, title, path, first.deviation)


def _arrays(recording: Recording, op: "Operator", knowledge: "Knowledge", journal: "Journal") -> "dict[str, Array]":
    """x first, then what is known of the set-up, and the name of each frame's prior."""
    import numpy as np

    results, instrument = journal.results(), recording.instrument
    results = results.reshape(recording.layout.frames + results.shape[1:])
    arrays = {name: results[name] for name in results.dtype.names or ()} or {"x": results}
    if arrays.keys() - {"x", "deviation"}:
        known = knowledge.arrays()
        arrays |= known | {"set_up_version": np.array(CONSTRAINED_VERSION if known else SET_UP_VERSION)}
        if margin := getattr(op, "margin", 0):
            arrays["margin"] = np.array(margin)
    if width := instrument.signal_pixel:
        is_square = math.isclose(instrument.aspect, 1, rel_tol=_SQUARE)
        arrays["pixel_size"] = np.array(width if is_square else [instrument.aspect * width, width])
    if any(priors := [report.prior or "" for report in journal.reports]):
        arrays["prior"] = np.array(priors).reshape(recording.layout.frames)
    return arrays


def _line(report: "FrameReport") -> str:
    verdict = "trusted" if report.trusted else f"NOT TRUSTED ({report.status})"
    error = "" if report.expected_error is None else f", expected error {report.expected_error:.2g}"
    prior = f", prior: {report.prior}" if report.prior else ""
    figures = f"misfit {report.misfit:.3g}, outliers {report.outlier_share:.2%}"
    return f"frame {report.frame}: {verdict}, {figures}{error}{prior}"


def _write_report(path: Path, recording: Recording, journal: "Journal") -> None:
    from ..io import Holograms

    content: dict[str, Any] = {"format_version": REPORT_VERSION, "ignored_readings": journal.ignored}
    if isinstance(used := recording.instrument, Holograms):
        content["holograms"] = {
            "distances": used.distances.tolist(),
            "pixel_size": used.pixel_size,
            "margin": used.margin,
        }
    content["frames"] = [asdict(report) for report in journal.reports]
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _exit_status(reports: list["FrameReport"]) -> int:
    from ..verdict import Status

    failed = [report.status for report in reports if not report.trusted]
    for status in sorted(set(failed)):
        print(f"{failed.count(status)} of {len(reports)} frames: {Status[status].advice}.", file=sys.stderr)
    return _UNTRUSTED if failed else 0

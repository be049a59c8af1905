"""What to try next on the command line. It names flags, and none that the run already had."""

import argparse

from ..operators import Operator
from ..verdict import Status
from .refinement import _optics_of

# What a refinement of each name cures. Any of them may cure a poor fit.
_REFINED_FOR = {
    Status.WRONG_SCALE: ("distances", "illumination", "scale"),
    Status.WRONG_ROTATION: ("illumination", "rotation"),
    Status.TILTED_LIGHT: ("illumination",),
}


def advice(status: Status, arguments: argparse.Namespace, op: Operator) -> str:
    """The library's finding, and its cure in flags. Where no flag is left to try, it keeps the library's cure."""
    finding, cure = status.advice.split(": ", 1) if ": " in status.advice else (status.advice, "")
    cures = _cures(status, arguments, op) or [cure] * bool(cure)
    return f"{finding}: {', or '.join(cures)}" if cures else finding


def _cures(status: Status, arguments: argparse.Namespace, op: Operator) -> list[str]:
    refinable = [*_optics_of(op), *["gains"] * bool(op._pattern_axes)]

    def refine(names: tuple[str, ...]) -> list[str]:
        left = [name for name in names if name in refinable and name not in arguments.refine]
        return [f"pass --refine {','.join([*arguments.refine, *left])}"] * bool(left)

    match status:
        case Status.AMPLITUDES_GIVEN if arguments.amplitudes:
            return ["--amplitudes has squared them once, so undo the camera's gamma or any other compression"]
        case Status.AMPLITUDES_GIVEN:
            return ["pass --amplitudes"]
        case Status.SQUARED_TWICE:
            return ["leave out --amplitudes"] * arguments.amplitudes
        case Status.WRONG_CENTRING:
            return [f"{'leave out' if arguments.centred else 'pass'} --centred"]
        case Status.COMPLEX_SIGNAL:
            return ["pass --domain complex"]
        case Status.WRONG_ORDER:
            return ["reverse --distances"] * bool(arguments.distances)
        case Status.AXES_SWAPPED | Status.ROWS_MIRRORED | Status.COLUMNS_MIRRORED:
            flag = "--illumination" if "pupil" in refinable else "--positions"
            return [f"{status.advice.split(': ')[1]} in {flag}"]
        case Status.WRONG_SCALE:
            return ["check --wavelength, --pixel-size and the units", *refine(_REFINED_FOR[status])]
        case Status.WRONG_ROTATION | Status.TILTED_LIGHT:
            flag = "--illumination" if "pupil" in refinable else "--positions"
            return [f"check {flag}", *refine(_REFINED_FOR[status])]
        case Status.LOW_CONTRAST:
            modes = f"{'' if 'probe' in arguments.refine else '--refine probe '}--modes {(arguments.modes or 1) + 2}"
            flags = [modes] * ("probe" in refinable) + ["--dark"] * (arguments.dark is None)
            return [*(f"pass {flag}" for flag in flags), "look for vibration or a blurring detector"]
        case Status.POOR_FIT:
            return ["check the set-up", *refine(tuple(name for name in refinable if name != "support")), "measure more"]
        case Status.UNDERDETERMINED | Status.AMBIGUOUS:
            flags = ["--support"] * (not arguments.support) + ["--domain"] * (arguments.domain == "auto")
            return ["measure more", *(f"narrow the signal with {flag}" for flag in flags)]
        case Status.OPEN_PHASE:
            is_free = "phase-only" not in (arguments.constraint or ()) and arguments.delta_over_beta is None
            flags = ["pass --constraint phase-only or --delta-over-beta if one holds"] * is_free
            return ["add a hologram at a further distance", *flags]
        case Status.PRIOR_CONTRADICTED:
            given = {
                "--prior": arguments.prior != "auto",
                "--constraint": arguments.constraint,
                "--delta-over-beta": arguments.delta_over_beta is not None,
                "--support": arguments.support,
            }
            return [f"leave out {flag}" for flag, is_given in given.items() if is_given]
    return []

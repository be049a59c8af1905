"""Which names can be refined, and with how many modes."""

from collections.abc import Iterable

from .._common import check_count
from ..operators import Operator

GAINS = "gains"


def checked_names(refine: str | Iterable[str], op: Operator) -> list[str]:
    names = list(dict.fromkeys([refine] if isinstance(refine, str) else refine))
    known = list(dict.fromkeys([*op._refinable(), *[GAINS] * bool(op._pattern_axes)]))
    listed = f"These can: {', '.join(map(repr, known))}." if known else "Nothing can."
    if not op._refinable():
        listed += " To refine a tensor of your own, keep it in an nn.Module whose forward is written with torch."
    if not names:
        raise ValueError(f"refine is empty. Name what is to be refined. {listed}")
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{unknown[0]!r} cannot be refined in this {type(op).__name__}. {listed}")
    return names


def check_modes(modes: int, names: list[str], op: Operator) -> None:
    check_count("modes", modes)
    if modes == 1:
        return
    windows = op._windows()
    if windows is None or windows.spectral:
        raise ValueError(
            f"modes={modes} asks for incoherent modes of a probe, but calibrate finds those only for a Ptychography, "
            f"and not for this {type(op).__name__}. Leave modes out. Modes that are known go into hpr.Incoherent."
        )
    if windows.name not in names:
        raise ValueError(f"modes={modes} asks for modes of the probe, which is not refined. Add 'probe' to refine.")
    if others := [name for name in names if name not in (windows.name, windows.corners_name, GAINS)]:
        raise ValueError(
            f"Modes cannot be found while {others[0]!r} is refined. Find them first, and refine it in a second call."
        )
    if modes < (op._modes or 1):
        raise ValueError(
            f"modes={modes}, but the probe already has {op._modes}. "
            f"Leave modes out to refine them all, or give the operator probe[:{modes}]."
        )
    if modes > (most := min(len(windows.corners), *windows.size)):
        raise ValueError(f"modes={modes} is more than patterns of this number and size can fix. Use at most {most}.")

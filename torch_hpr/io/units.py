"""Lengths as people write them. Everything is turned into metres."""

import math
import re

PIXELS = "px"
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "angstrom": 1e-10, "pm": 1e-12}
# Planck's constant times the speed of light, in electronvolt metres.
_HC = 1.239841984e-6

_METRE = "met(?:er|re)s?"
_SPELLINGS = {
    PIXELS: "px|pix|pxl|pixels?",
    "m": f"m|{_METRE}",
    "cm": f"cm|centi{_METRE}",
    "mm": f"mm|milli{_METRE}",
    # The micro sign is also met as TeX writes it, and as a wrong code page leaves it.
    "um": rf"(?:u|µ|μ|Âµ|Î¼|æ|\?|\ufffd+|mu ?|\$?\\mu\$? ?)m|microns?|micro{_METRE}",
    "nm": f"nm|nano{_METRE}",
    "angstrom": "å|[aå]ngstr[oö]e?ms?",
    "pm": f"pm|pico{_METRE}",
    # These cannot be converted, but must not pass for pixels.
    "inches": "inch(?:es)?",
    "degrees": "°|deg|degrees?",
    "radians": "[mu]?rad|radians?",
    "steps": "(?:steps|ticks)(?=[)\\]]|$)",
    "volts": "volts?|m?v(?=[)\\]])",
}
_ANY = "|".join(_SPELLINGS.values())
_IN_A_NAME = re.compile(rf"(?:[\s_/:.-]|(?<=[a-z]{{2}})(?=(?-i:[A-Z]))|(?<=[xyz])(?=[nuµμm]m|px))({_ANY})\s*$", re.I)
_IN_BRACKETS = re.compile(r"[(\[{<]([^)\]}>]*)[)\]}>]")
# What stands where a unit might, but is none: that there is none, the axis, or the type of the numbers.
_NO_UNIT = re.compile(
    r"|[-1]|none|n/?a|a\.?u\.?|arb.*|\w+less|sin.*|[xyz]|rows?|col\w*|vert\w*|hori\w*|index|u?int\w*|float\w*", re.I
)
# "Pixel size (um): 0.4" and the row "pixel size (um),0.4" give a length, and not the unit of the table.
_ITS_NUMBER = r"[)\]]?[ \t]*(?:[:=]?[ \t]*[-+.]?\d|[,;][ \t]*[-+\d.,e]+[,; \t]*$)"
_IN_A_SENTENCE = re.compile(rf"(?:\bin |(?<![a-z])units?\W*|[(\[])\s*({_ANY})(?!\w|{_ITS_NUMBER})", re.I | re.M)
# In a line without numbers, these need no "in" or bracket. The others are everyday words or letters too.
_ON_ITS_OWN = re.compile(rf"(?<![\w/])({'|'.join(_SPELLINGS[unit] for unit in ('cm', 'mm', 'um', 'nm'))})(?![\w/])")
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def unit_spelled(text: str) -> str | None:
    """The unit that is all of `text`, brackets aside."""
    bare = text.strip(" \t()[]{}")
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, bare, re.I)), None)


def unit_stated(text: str) -> str | None:
    """From a place that is meant for a unit. One that we do not know stays as it is, so as not to pass for pixels."""
    return unit_spelled(text) or (None if _NO_UNIT.fullmatch(text.strip()) else text.strip())


def unit_of_name(name: str) -> str | None:
    """The unit in a name or heading, as in ``z_um`` or ``Motor X (mm)``."""
    if found := _IN_A_NAME.search(name) or re.search(r"_([nuµμmc]m)_", name):
        return unit_spelled(found[1]) or found[1]
    return next(filter(None, map(unit_spelled, _IN_BRACKETS.findall(name))), None)


def unit_of_heading(heading: str) -> str | None:
    """A word or two in brackets are a unit, even if we do not know it."""
    stated = (unit_stated(words) for words in _IN_BRACKETS.findall(heading) if len(words.split()) < 3)
    return unit_of_name(heading) or next(filter(None, stated), None)


def units_mentioned(text: str) -> set[str]:
    without_numbers = "\n".join(line for line in text.lower().splitlines() if not re.search(r"\d", line))
    mentions = _IN_A_SENTENCE.findall(text) or _ON_ITS_OWN.findall(without_numbers)
    return {unit_spelled(found) or found for found in mentions}


def parse_lengths(text: str, flag: str, unit: str | None = None) -> list[float]:
    """From ``1mm,2mm`` or ``1,2mm``. `unit` is for numbers that have none."""
    parts = [_QUANTITY.fullmatch(part) for part in text.replace("\u2212", "-").split(",")]
    quantities = [(float(part[1]), part[2]) for part in parts if part]
    if len(quantities) < len(parts) or not all(math.isfinite(number) for number, _ in quantities):
        raise ValueError(f"{flag} must be given as lengths, such as 532nm or 1.5mm, not {text!r}.")
    if not any(written for _, written in quantities[:-1]):
        unit = quantities[-1][1] or unit
    lengths = []
    for number, written in quantities:
        known = unit_spelled(written or unit or "")
        if known not in METRES and (written or number):
            raise ValueError(f"{flag} {text} needs a unit after each number: one of {', '.join(METRES)}.")
        lengths.append(number and number * METRES[str(known)])
    return lengths


def parse_length(text: str, flag: str, signed: bool = False) -> float:
    lengths = parse_lengths(text, flag)
    if len(lengths) > 1 or not (signed or lengths[0] > 0):
        raise ValueError(f"{flag} must be one {'' if signed else 'positive '}length such as 3.45um, not {text!r}.")
    return lengths[0]


def parse_wavelength(text: str, flag: str) -> float:
    """A length, or the energy of a photon."""
    if (energy := _QUANTITY.fullmatch(text)) and energy[2].lower() in ("ev", "kev") and float(energy[1]) > 0:
        return _HC / (float(energy[1]) * (1e3 if energy[2].lower() == "kev" else 1))
    return parse_length(text, flag)


def parse_focus_distance(text: str) -> float:
    """How far behind a focus or a point source the specimen is: negative in front of it, and ``inf`` without one."""
    if not (distance := math.inf if text == "inf" else parse_length(text, "--focus-distance", signed=True)):
        raise ValueError("--focus-distance 0 puts the specimen in the focus, which is the far field. Leave it out.")
    return distance


def format_length(metres: float) -> str:
    """In a form that :func:`parse_length` reads."""
    unit = next((unit for unit in ("m", "mm", "um") if abs(metres) >= METRES[unit] * (1 - 1e-9)), "nm")
    return f"{metres / METRES[unit]:.9g}{unit}"

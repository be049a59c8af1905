"""From the energy of a photon or a particle to its wavelength."""

import math
import re

PHOTON, ELECTRON = "photon", "electron"
# Planck's constant times the speed of light, in electronvolt metres.
_HC = 1.239841984e-6
# In electronvolts, for each of NeXus's probes.
_REST_ENERGIES = {
    PHOTON: 0.0,
    ELECTRON: 510_998.95,
    "positron": 510_998.95,
    "muon": 105_658_375.5,
    "proton": 938_272_088.2,
    "neutron": 939_565_420.5,
}
_LIGHT = re.compile(r"photon|x[ _-]?ray|light|laser|ultraviolet|infrared|\b[ex]?uv\b|gamma|synchrotron", re.I)
_ELECTRONVOLTS_A_JOULE = 1 / 1.602176634e-19
# Only the case of an m tells milli from mega.
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "kilo": 1e3, "M": 1e6, "G": 1e9, "g": 1e9}


def radiation_named(word: str) -> str | None:
    """None for one that we do not know. A free-electron laser gives photons."""
    return PHOTON if _LIGHT.search(word) else next((kind for kind in _REST_ENERGIES if kind in word.lower()), None)


def is_voltage(unit: str) -> bool:
    return bool(re.fullmatch(r"(kilo|[kmg])?(v|volts?)", unit, re.I))


def electronvolts(unit: str) -> float | None:
    """In a unit of energy, or what an electron gains from a unit of voltage."""
    if unit.lower() in ("j", "joule", "joules"):
        return _ELECTRONVOLTS_A_JOULE
    found = re.fullmatch(r"(kilo|[mMkKgG]?)(?i:e?v|(?:electron[ _-]?)?volts?)", unit)
    return _PREFIXES[found[1]] if found else None


def wavelength_of(energy: float, radiation: str) -> float:
    """λ = hc / √(E·(E + 2mc²)), for a kinetic energy E in electronvolts."""
    return _HC / math.sqrt(energy * (energy + 2 * _REST_ENERGIES[radiation]))

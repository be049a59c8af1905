"""Tuning every method but ours against the truth, on a seed that the study never uses."""

import json
from pathlib import Path

from tqdm import tqdm

from . import problems
from .methods import WITHOUT_LEARNING, candidates

SETTINGS = Path(__file__).with_name("settings.json")
_SEED = "tuning"
_RATIOS = (2, 4, 8)
# A quarter of the pixels, for the two larger phantoms.
_SHAPES = {"hi": (36, 30), "star": None, "cell": (48, 40)}


def signal_key(field, noise, ratio):
    return f"{field} {noise} {min(_RATIOS, key=lambda tuned: max(tuned / ratio, ratio / tuned))}"


def image_key(kind, noise, level):
    return f"{kind} {noise} {level}"


def read_settings():
    return json.loads(SETTINGS.read_text())


def tune():
    """Write the best settings of each method for each kind of problem."""
    noises, pairs = problems.SIGNAL_NOISES, [(n, e) for n, levels in problems.IMAGE_LEVELS.items() for e in levels]
    groups = [
        ([signal_key(field, noise, ratio) for noise in noises], problems.signals(_SEED, field, noises, ratio, 7))
        for field in problems.FIELDS
        for ratio in _RATIOS
    ]
    groups += [
        ([image_key(kind, *pair) for pair in pairs], problems.images(_SEED, kind, pairs, 1, shape))
        for kind, shape in _SHAPES.items()
    ]
    best = {}
    for keys, trials in tqdm(groups, desc="Tuning"):
        for name, options in candidates(for_images=trials.x.ndim == 3).items():
            runs = [trials.errors(WITHOUT_LEARNING[name](trials.b, trials.op, **settings)) for settings in options]
            for place, key in enumerate(keys):
                scores = [errors.chunk(len(keys))[place].clamp(1e-6, 2).log().mean() for errors in runs]
                best.setdefault(key, {})[name] = options[scores.index(min(scores))]
    lines = (f"{json.dumps(key)}: {json.dumps(settings)}" for key, settings in best.items())
    SETTINGS.write_text("{\n" + ",\n".join(lines) + "\n}\n")

"""Figures and Markdown tables from the stored results."""

import csv

from common import DATA
from matplotlib.figure import Figure

from . import problems, theory
from .experiments import FLOOR
from .methods import FOR_IMAGES, FOR_SIGNALS, OURS, WITHOUT_LEARNING

NOISES = {"type1": "Type I", "type2": "Type II", "type3": "Type III", "gaussian": "Gaussian"}
_STYLES = {
    OURS: {"color": "black", "linewidth": 2.5, "zorder": 3},
    FLOOR: {"color": "gold", "linestyle": "--", "zorder": 4},
}
_EQUAL_BELOW = 1e-5


def draw_curves(store, experiment, across, up, path):
    labels = {"ratio": "n / p", "iterations": "pairs of products with A and Aᴴ", "error": "median error"}
    figure = Figure(figsize=(12, 7), layout="constrained")
    for field, row in zip(problems.FIELDS, figure.subplots(2, 3, sharex=True), strict=True):
        for noise, axes in zip(problems.SIGNAL_NOISES, row, strict=True):
            for number, name in enumerate([*FOR_SIGNALS, FLOOR]):
                if rows := store.find(experiment=experiment, case=field, noise=noise, method=name):
                    points = sorted((float(row[across]), min(float(row[up]), 2)) for row in rows)
                    style = _STYLES.get(name, {"color": f"C{number - 1}"})
                    axes.plot(*zip(*points, strict=True), marker=".", label=name, **style)
            axes.set(title=f"{NOISES[noise]}, {field}", xlabel=labels[across], ylabel=labels.get(up, "success rate"))
            axes.set(xscale="log" if across == "iterations" else "linear", yscale="log" if up == "error" else "linear")
            if up == "error":
                axes.axhline(problems.SUCCESS, color="grey", linestyle=":", label="success line")
            else:
                axes.set_ylim(-0.04, 1.04)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=90)


def signal_table(store):
    """Each cell is the median error at n = 6p, and the milliseconds a trial."""
    cases = [{"case": field, "noise": noise} for field in problems.FIELDS for noise in problems.SIGNAL_NOISES]
    lines = [["n = 6p: error (ms)", *(f"{case['case']}, {NOISES[case['noise']]}" for case in cases)]]
    for name in [*FOR_SIGNALS, FLOOR]:
        rows = [store.find(experiment="signals", ratio=6, method=name, **case)[0] for case in cases]
        lines.append([name, *(f"{float(row['error']):.1e} ({1e3 * float(row['seconds']):.1f})" for row in rows)])
    return _table(lines)


def image_table(store, noise):
    printed = _printed_errors()
    cells = store.find(experiment="images", noise=noise, method=OURS)
    lines = [
        [f"{NOISES[noise]}: error (as printed in the paper)", *(f"{cell['case']} {cell['level']}" for cell in cells)]
    ]
    for name in FOR_IMAGES:
        rows = store.find(experiment="images", noise=noise, method=name)
        theirs = [printed.get((NOISES[noise].split()[-1].lower(), r["case"], r["level"], name)) for r in rows]
        errors = [f"{float(r['error']):.1e}" + (f" ({t:.1e})" if t else "") for r, t in zip(rows, theirs, strict=True)]
        lines.append([name, *errors])
    return _table(lines)


def standing(store):
    """Where the default solver is over 10% behind the best method without learning."""
    cells = store.find(experiment="signals", method=OURS) + store.find(experiment="images", method=OURS)
    lines = []
    for cell in cells:
        keys = {key: cell[key] for key in ("experiment", "case", "noise", "level", "ratio")}
        best, name = min(
            (float(r["error"]), r["method"]) for r in store.find(**keys) if r["method"] in WITHOUT_LEARNING
        )
        if float(cell["error"]) > max(1.1 * best, _EQUAL_BELOW):
            lines.append(
                f"- {' '.join(keys.values()).strip()}: {float(cell['error']):.2e}, against {best:.2e} of {name}"
            )
    return "\n".join([f"{OURS} is best, or within 10%, in {len(cells) - len(lines)} of {len(cells)} cells.", *lines])


def theory_tables(seed, trials, folder):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    rates, consistency = figure.subplots(1, 2)
    lines = [["linear rate", "factor a step", "R²", "condition: left side", "right side", "holds"]]
    points = [("curve", "x", "y")]
    for noise in problems.SIGNAL_NOISES:
        distances, (left, right) = theory.linear_rate(seed, noise)
        factor, fit = theory.rate_and_straightness(distances)
        lines.append(
            [
                NOISES[noise],
                f"{factor:.3f}",
                f"{fit:.4f}",
                f"{left:.1f}",
                f"{right:.1f}",
                "yes" if left >= right else "no",
            ]
        )
        rates.semilogy(distances, label=NOISES[noise])
        points += [(f"distance, {noise}", *point) for point in enumerate(distances)]
    sizes, errors = theory.consistency(seed, trials)
    slopes = [["error against n", "slope in log-log"]]
    for name, values in errors.items():
        slopes.append([name, f"{theory.slope(sizes, values):.2f}"])
        consistency.loglog(sizes, values, marker=".", label=name)
        points += [(f"error, {name}", *point) for point in zip(sizes, values, strict=True)]
    rates.set(xlabel="iteration", ylabel="distance from the limit")
    consistency.set(xlabel="n", ylabel="median error", xticks=sizes, xticklabels=sizes)
    consistency.set_xticks([], minor=True)
    for axes in (rates, consistency):
        axes.legend()
    figure.savefig(folder / "theory.png", dpi=90)
    with (folder / "theory.csv").open("w", newline="") as file:
        csv.writer(file).writerows(points)
    return _table(lines) + "\n\n" + _table(slopes)


def _printed_errors():
    path = DATA / "paper_images.csv"
    if not path.exists():
        return {}
    with path.open(newline="") as file:
        return {
            (
                r["noise"].lower(),
                r["image"].lower(),
                r["eta"],
                r["method"].replace("paper", "paper's algorithm"),
            ): float(r["relative_error"])
            for r in csv.DictReader(file)
        }


def _table(lines):
    return "\n".join("| " + " | ".join(line) + " |" for line in [lines[0], ["---"] * len(lines[0]), *lines[1:]])

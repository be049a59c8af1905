"""Rerun the paper's study against its five baselines and deepinv.

Started again, it goes on where it stopped. After a change of code or settings, give it a new --output.
"""

import argparse
import warnings
from pathlib import Path

import torch
from study import experiments, problems, report, tuning
from study.store import Store
from tqdm import tqdm

import torch_hpr as hpr


def main(plan, folder, seed):
    folder.mkdir(parents=True, exist_ok=True)
    store = Store(folder / "results.csv", seed)
    for run in tqdm([run for run in experiments.runs(plan, seed) if not store.find(**run.keys)], unit=" runs"):
        store.add(**run.keys, **run.figures())

    report.draw_curves(store, "signals", "ratio", "success", folder / "success.png")
    report.draw_curves(store, "signals", "ratio", "error", folder / "error.png")
    report.draw_curves(store, "convergence", "iterations", "error", folder / "convergence.png")
    tables = [report.signal_table(store), *(report.image_table(store, noise) for noise in problems.IMAGE_LEVELS)]
    text = "\n\n".join([*tables, report.theory_tables(seed, plan.trials, folder), report.standing(store)])
    (folder / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(f"{text}\n\nSaved the CSV files, tables and figures in {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small trials")
    parser.add_argument("--tune", action="store_true", help="only tune the other methods, and rewrite settings.json")
    parser.add_argument("--output", type=Path, default=Path("runs/paper"), help="(default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    # Failures are what the tables count.
    warnings.simplefilter("ignore", hpr.RecoveryWarning)
    torch.set_flush_denormal(True)
    if arguments.tune:
        tuning.tune()
    elif arguments.quick:
        main(experiments.QUICK, arguments.output / "quick", arguments.seed)
    else:
        main(experiments.Plan(), arguments.output, arguments.seed)

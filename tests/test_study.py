"""The script behind the paper's study."""

from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture(autouse=True)
def _on_device(monkeypatch):
    """The study runs on the CPU."""
    pytest.importorskip("deepinv")
    monkeypatch.syspath_prepend(BENCHMARKS)


def test_an_interrupted_study_keeps_its_whole_rows(tmp_path):
    from study.store import Store

    path = tmp_path / "results.csv"
    Store(path, 0).add(method="paper's, tuned", ratio=6, error=0.5)
    path.write_bytes(path.read_bytes() + b"0,signals,re")
    store = Store(path, 0)
    store.add(method="ours", ratio=6, error=0.1)
    assert [row["error"] for row in Store(path, 0).find(ratio=6)] == ["0.5", "0.1"]
    assert not Store(path, 1).find(ratio=6)
    path.write_text("someone else's\n")
    with pytest.raises(SystemExit, match="not written by this study"):
        Store(path, 0)


@pytest.mark.filterwarnings("ignore::torch_hpr.RecoveryWarning")
def test_every_method_of_a_cell_runs_and_ours_leads():
    from study import experiments, methods

    cell = {"experiment": "images", "case": "star", "noise": "type3"}
    runs = [run for run in experiments.runs(experiments.QUICK, 0) if cell.items() <= run.keys.items()]
    errors = {run.keys["method"]: float(run.figures()["error"]) for run in runs}
    assert list(errors) == list(methods.FOR_IMAGES)
    assert errors[methods.OURS] < 1e-5 < 1e-2 < errors["deepinv"] < 1

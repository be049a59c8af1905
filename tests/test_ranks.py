"""Several processes, joined by gloo on the loopback address, against one."""

import json
import multiprocessing
import os
import signal
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr.cli import batches, main, ranks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks")

STACK = ["reconstruct", "set.npz:stack", "--masks", "set.npz:masks", "--batch-size", "1", "--prior", "none"]
SCAN = ["reconstruct", "scan.npy", "--probe", "set.npz:probe", "--positions", "set.npz:positions", "--prior", "none"]


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setattr("torch_hpr.core.passes._MOST_PATIENCE", 3)
    monkeypatch.setattr(ranks, "_BEAT", 0.02)


@pytest.fixture
def scan():
    rng = torch.Generator().manual_seed(0)
    x = 30 * torch.exp(1j * hpr.simulate.phantom("cell", (16, 16), generator=rng))
    positions = 2 * torch.cartesian_prod(torch.arange(5), torch.arange(5))
    op = hpr.Ptychography(torch.randn(8, 8, dtype=x.dtype, generator=rng), positions, x.shape)
    b = torch.poisson(op.intensity(x), rng)
    b[torch.rand(b.shape, generator=rng) < 0.01] = 30_000
    b[-1, 0, 0] = torch.nan
    np.save("scan.npy", b)
    masks = hpr.CodedDiffraction.random((8, 9), 6, rng)
    stack = masks.intensity(torch.rand(5, 8, 9, generator=rng))
    np.savez("set.npz", probe=op.probe, positions=positions, masks=masks.masks, stack=stack)
    return b.numpy(), op, x


def in_ranks(count, work):
    """What `work(rank)` gives in each, or None for one that died."""
    meeting = Path(f"meeting-{len(list(Path().glob('meeting-*')))}")
    meeting.mkdir()

    def run(rank):
        torch.set_num_threads(1)
        store = torch.distributed.FileStore(str(meeting / "store"), count)
        torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=count)
        try:
            torch.save(work(rank), meeting / str(rank))
        except BaseException:
            traceback.print_exc()
        sys.stderr.flush()
        sys.stdout.flush()
        os._exit(0)

    processes = [multiprocessing.get_context("fork").Process(target=run, args=[rank]) for rank in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
        process.kill()
    paths = [meeting / str(rank) for rank in range(count)]
    return [torch.load(path, weights_only=False) if path.exists() else None for path in paths]


class Watched:
    """An array that notes which of its frames are read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.read = values, values.shape, values.dtype, set()

    def __getitem__(self, index):
        self.read.update(range(len(self.values))[index[0]])
        return self.values[index]


@pytest.mark.parametrize("refine", [[], ["probe", "gains"]], ids=["solve", "calibrate"])
def test_ranks_read_their_own_frames_and_all_get_the_result_of_one(scan, refine):
    b, op, x = scan

    def work(rank, group=None):
        watched, used, valid = Watched(b), op, np.isfinite(b)
        if refine:
            used, solution = hpr.calibrate(watched, op, refine, valid, prior="none", group=group)
        else:
            solution = hpr.HuberL12PR(prior="none").solve(watched, op, valid, group=group)
        return solution, hpr.uncertainty(watched, used, solution, valid, 1, group).error, watched.read

    (alone, error, _), found = work(0), in_ranks(2, lambda rank: work(rank, torch.distributed.group.WORLD))
    (first, first_error, first_read), (second, _, second_read) = found
    assert (first_read, second_read) == (set(range(12)), set(range(12, 25)))
    torch.testing.assert_close(vars(first), vars(second), rtol=0, atol=0)
    assert first.trusted
    assert 0.99 < first.misfit / alone.misfit < 1.01
    assert float(first_error) == pytest.approx(float(error), rel=0.5)
    assert (first.outliers.numpy() != (b == 30_000)).sum() <= 4
    assert hpr.relative_error(first.x, x, 2) < 1.2 * hpr.relative_error(alone.x, x, 2)


def report(name):
    return json.loads(Path(name).read_text())


def test_the_command_shares_the_patterns_of_one_scan(scan, capfd):
    assert main([*SCAN, "-o", "one.npy", "--json", "one.json"]) == 0
    capfd.readouterr()
    assert in_ranks(2, lambda _: main([*SCAN, "-o", "x.npy", "--json", "x.json"])) == [0, 0]
    printed = capfd.readouterr().out
    assert (printed.count("2 ranks share the patterns"), printed.count("Saved")) == (1, 1)
    assert report("x.json")["ignored_readings"] == {"NaN or infinite": 1}
    assert report("x.json")["frames"][0]["misfit"] == pytest.approx(report("one.json")["frames"][0]["misfit"], rel=0.01)


@pytest.mark.parametrize(
    ("stop", "statuses", "line"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), [2, None], "Another rank has died"),
        (lambda: int("a fault"), [2, 2], "a fault"),
    ],
    ids=["dies", "fails"],
)
def test_a_rank_that_stops_ends_the_other_and_any_number_go_on(scan, capfd, monkeypatch, stop, statuses, line):
    assert main([*STACK, "-o", "one.npy"]) == 0
    solve, log, calls = batches.solve_with, Path("x.npy.unfinished/log.jsonl"), []

    def until_the_second(*arguments):
        calls.append(None)
        while torch.distributed.get_rank() == 1 and len(calls) == 2:
            if log.read_text().count("\n") == 3:
                stop()
        return solve(*arguments)

    capfd.readouterr()
    with monkeypatch.context() as patch:
        patch.setattr(batches, "solve_with", until_the_second)
        assert in_ranks(2, lambda _: main([*STACK, "-o", "x.npy"])) == statuses
    (complaint,) = capfd.readouterr().err.splitlines()
    assert line in complaint
    assert in_ranks(3, lambda _: main([*STACK, "-o", "x.npy"])) == [0] * 3
    assert "Going on after the 2 frames" in capfd.readouterr().out
    np.testing.assert_allclose(np.load("x.npy"), np.load("one.npy"), atol=1e-6)


def test_bad_input_gets_one_line_from_all_ranks(scan, capfd):
    assert in_ranks(2, lambda _: main([*STACK, "--planes", "9", "-o", "x.npy"])) == [2, 2]
    assert len(capfd.readouterr().err.splitlines()) == 1


def test_a_group_must_be_one(scan):
    with pytest.raises(TypeError, match="must be a process group"):
        hpr.HuberL12PR().solve(*scan[:2], group=2)

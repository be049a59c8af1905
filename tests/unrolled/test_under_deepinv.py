import pytest
import torch

import torch_hpr as hpr

deepinv = pytest.importorskip("deepinv")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:deepinv")
SHAPE = (1, 8, 8)


@pytest.fixture
def problem(device):
    torch.manual_seed(0)
    physics = deepinv.physics.StructuredRandomPhaseRetrieval(SHAPE, (1, 20, 20), 2, device=device)
    x = torch.rand(2, *SHAPE).to(torch.complex64)
    return physics(x), physics, x


def test_readings_that_deepinv_hides_are_not_taken_for_darkness(problem):
    y, physics, _ = problem
    kept, net = torch.rand(y.shape) < 0.7, hpr.UnrolledHPR(1)
    assert torch.equal(net(*deepinv.loss.SplittingLoss.split(kept.float(), y, physics)), net(y, physics, kept))


@pytest.mark.parametrize("name", ["consistency", "equivariance", "splitting"])
def test_deepinvs_trainer_trains_it_without_the_truth(problem, name, device):
    (y, physics, x), net = problem, hpr.UnrolledHPR(1)
    losses = {
        "consistency": deepinv.loss.MCLoss(),
        "equivariance": deepinv.loss.EILoss(deepinv.transform.Shift(), lambda u, v: hpr.relative_error(u, v, 3)),
        "splitting": deepinv.loss.SplittingLoss(split_ratio=0.8),
    }
    before = net.log_settings.detach().clone()
    loader = torch.utils.data.DataLoader(list(zip(x, y, strict=True)), batch_size=2)
    quiet = {"metrics": None, "save_path": None, "verbose": False, "show_progress_bar": False, "device": device}
    optimizer = torch.optim.Adam(net.parameters())
    deepinv.Trainer(net, physics, optimizer, loader, epochs=1, losses=losses[name], **quiet).train()
    assert 0 < (net.log_settings - before).abs().max() < 0.01

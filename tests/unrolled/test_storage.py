import json

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr


@pytest.fixture
def saved(tmp_path):
    net = hpr.UnrolledHPR(3, "conv", "real")
    net.save_pretrained(tmp_path / "my net")
    return net, tmp_path / "my net"


def test_round_trip_leaves_the_random_state_alone(saved):
    net, folder = saved
    state = torch.get_rng_state()
    loaded = hpr.UnrolledHPR.from_pretrained(folder)
    assert torch.equal(state, torch.get_rng_state())
    assert (loaded.layers, loaded.prior, loaded.domain, loaded.training) == (3, "conv", "real", False)
    assert_close(loaded.state_dict(), net.state_dict(), atol=0, rtol=0, check_device=False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_by_an_editor_still_opens(saved, encoding):
    config = saved[1] / "config.json"
    config.write_text(config.read_text(), encoding=encoding)
    assert hpr.UnrolledHPR.from_pretrained(saved[1]).layers == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 5}, "newer than the 4"),
        ({"format_version": None}, "no format version"),
        ({"format_version": 1}, "damaged.*version 2, not 1"),
        ({"layers": 10**9}, "damaged.*3 layers"),
        ({"prior": "scalar"}, "damaged"),
    ],
)
def test_a_wrong_config_is_named(saved, change, message):
    config = saved[1] / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        hpr.UnrolledHPR.from_pretrained(saved[1])


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: data[:-2] + b"??"])
def test_a_damaged_file_is_named(saved, name, damage):
    file = saved[1] / name
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        hpr.UnrolledHPR.from_pretrained(saved[1])


def test_a_missing_folder_lists_the_shipped_names():
    with pytest.raises(FileNotFoundError, match="'image', 'scalar'"):
        hpr.UnrolledHPR.from_pretrained("imgae")


def test_broken_weights_do_not_replace_good_ones(saved):
    net, folder = saved
    net.log_settings.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        net.save_pretrained(folder)
    assert hpr.UnrolledHPR.from_pretrained(folder).log_settings.isfinite().all()


def test_a_network_keeps_its_steps_when_its_domain_is_narrowed(tmp_path):
    net = hpr.UnrolledHPR(2)
    net.domain = "nonnegative"
    net.save_pretrained(tmp_path)
    assert_close(hpr.UnrolledHPR.from_pretrained(tmp_path).state_dict(), net.state_dict(), check_device=False)


def test_a_state_dict_states_the_version_of_its_layer():
    net = hpr.UnrolledHPR(2)
    state = net.state_dict()
    assert state["layer_version"] == 4
    net.load_state_dict({name: 0.3 * tensor + 0.7 * tensor for name, tensor in state.items()})
    assert net.layer_version == 4
    for version, message in [(5, "newer than the 4"), (3, "prior of your own"), (1, "no layer of version 1")]:
        with pytest.raises(ValueError, match=message):
            net.load_state_dict(state | {"layer_version": torch.tensor(version)})

from pathlib import Path

import pytest
import torch
from torch import nn

from tests.neural.support import Linear
from torchtt_ssm import ModelError
from torchtt_ssm.neural.weights import load_weights


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_weights_of_each_version_of_checkpoint_are_read(version):
    path, model = Path(__file__).parents[1] / "fixtures" / f"hybrid{version}" / "linear.ckpt", Linear()
    load_weights(model, path)
    assert model.slope.item() == torch.load(path)["state_dict"]["model.slope"].item() != 0.5


def test_a_state_dict_keeps_its_digits(tmp_path):
    torch.save({"weight": torch.full((1, 1), 0.1, dtype=torch.float64), "bias": torch.ones(1)}, tmp_path / "net.pt")
    load_weights(layer := nn.Linear(1, 1), tmp_path / "net.pt")
    assert layer.weight.item() == 0.1


def test_weights_that_do_not_fit_are_named_and_change_nothing(tmp_path):
    model = Linear()
    torch.save({"slope": torch.tensor(0.9), "gains": torch.ones(3), "extra": torch.ones(1)}, tmp_path / "other.pt")
    with pytest.raises(ModelError, match=r"lacks start; the model has no extra; .* gains, which is \(3,\) in the file"):
        load_weights(model, tmp_path / "other.pt")
    assert model.slope.item() == 0.5


@pytest.mark.parametrize("content", [b"", b"no weights", Linear(), {"epoch": 1}])
def test_a_file_without_weights_is_named(content, tmp_path):
    path = tmp_path / "bad.pt"
    path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
    with pytest.raises(ValueError, match=r"bad\.pt (is damaged|holds no state dict)"):
        load_weights(Linear(), path)

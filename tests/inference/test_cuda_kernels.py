"""Batches that cuSOLVER would refuse, or would take one matrix at a time."""

import torch

from tests.models.test_devices import Calls
from torchtt_ssm.inference.states.kalman.roots import triangular
from torchtt_ssm.inference.states.trains.cross.frames import Frames, newton


def test_a_wide_root_is_made_triangular_without_qr_off_the_cpu():
    for name, count in ("cpu", 1), ("meta", 0):
        with Calls("linalg_qr") as calls:
            root, basis = triangular(torch.ones(30, 24, 5, device=name), basis=True)
        assert (len(calls.firsts), root.shape, basis.shape) == (count, (24, 24, 5), (24, 30, 5))


def test_eigh_gets_at_most_16384_matrices_and_none_for_a_scalar(device):
    rows = 20_000
    modes = torch.linspace(-1, 1, rows, dtype=torch.float64, device=device)[:, None]
    for dim, sizes in (1, set()), (2, {16_384, rows - 16_384}):
        start = Frames(modes.new_zeros(rows, dim), torch.diag_embed(modes.new_ones(rows, dim)))
        with Calls("linalg_eigh") as calls:
            found = newton(
                lambda x: -2 * (x - modes[:, None]).square().sum(-1), start, modes[:, 0] * 0 + 1 / rows, 0.01
            )
        assert {len(batch) for batch in calls.firsts} == sizes
        torch.testing.assert_close(found.mean, modes.expand(-1, dim))
        torch.testing.assert_close(found.root.diagonal(dim1=1, dim2=2), torch.full_like(found.mean, 0.5))

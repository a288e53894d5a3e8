"""The stand-in refuses what a GPU refuses, or the tests that rest on it would prove nothing."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from devices.stand_in import DEVICE, stand_in


@pytest.mark.parametrize(
    "mix",
    [
        lambda ours: ours + torch.ones(3),
        lambda ours: torch.ones(3)[ours.long()],
        lambda ours: torch.cat([ours, torch.ones(3)]),
        lambda ours: torch.tensor(1.0).add_(ours.sum()),
        lambda ours: ours.index_select(0, torch.tensor([1])),
        lambda ours: torch.rand(3, device=ours.device, generator=torch.Generator()),
    ],
)
def test_it_refuses_mixed_devices(mix):
    with stand_in(), pytest.raises(RuntimeError, match="device"):
        mix(torch.ones(3, device=DEVICE))


@pytest.mark.parametrize("read", [np.asarray, lambda ours: ours.numpy()])
def test_numpy_cannot_read_its_memory(read):
    with stand_in(), pytest.raises(TypeError, match="to numpy"):
        read(torch.ones(3, device=DEVICE))


def test_as_mps_it_lacks_float64_and_some_operations():
    with stand_in():
        assert torch.ones(3, device=DEVICE).double().nanmedian() == 1
    with stand_in(mps=True):
        with pytest.raises(TypeError, match="float64"):
            torch.ones(3, device=DEVICE).double()
        with pytest.raises(NotImplementedError, match="nanmedian"):
            torch.ones(3, device=DEVICE).nanmedian()


@pytest.mark.parametrize(("tf32", "expected"), [(False, 1 + 3 * 2**-12), (True, 1 + 2**-10)])
@pytest.mark.parametrize("product", [torch.matmul, torch.nn.functional.conv2d])
def test_as_tf32_it_keeps_ten_bits_of_each_factor(product, tf32, expected):
    with stand_in(tf32=tf32), torch.inference_mode():
        factor = torch.full((1, 1, 1, 1), 1 + 3 * 2**-12, device=DEVICE)
        assert product(factor, torch.ones_like(factor)).item() == expected


def test_it_adds_by_index_in_any_order():
    with stand_in():
        terms = torch.tensor(np.sin(np.arange(1000)), dtype=torch.float32, device=DEVICE)
        index = torch.zeros(1000, dtype=torch.long, device=DEVICE)
        sums = {terms.new_zeros(1).index_add_(0, index, terms).item() for _ in range(5)}
    assert len(sums) > 1
    assert max(sums) - min(sums) < 1e-3


def test_it_counts_the_work_of_every_thread():
    def work():
        values = torch.arange(6.0).to(DEVICE).view(2, 3)
        values[1].mul_(2)
        return values.sum(0).tolist()

    with stand_in() as gpu, ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == [6, 9, 12]
    assert (gpu.launches.total(), gpu.uploads, gpu.waits) == (4, 1, 1)

from importlib import resources

import safetensors.torch
import torch

from napari_gfc.edges.network import EdgeNetwork


@torch.no_grad()
def test_folded_and_in_strips_it_is_the_network_that_was_trained():
    weights = resources.files("napari_gfc.edges").joinpath("weights.safetensors").read_bytes()
    assert len(weights) <= 6e6
    network = EdgeNetwork().eval()
    network.load_state_dict(safetensors.torch.load(weights))
    image = torch.rand(1, 3, 224, 48, generator=torch.Generator().manual_seed(0))
    trained = network(image)
    network.fold()
    torch.testing.assert_close(network.forward_in_strips(image), trained, atol=1e-4, rtol=0)

"""Loading the weights that ship in the package."""

from importlib import resources
from typing import TypeVar

import safetensors.torch
import torch

_Network = TypeVar("_Network", bound=torch.nn.Module)


def load_network(kind: type[_Network], name: str) -> _Network:
    """A network with the weights of this file, in float32 and ready to run."""
    weights = resources.files("napari_gfc.edges").joinpath(name).read_bytes()
    with torch.device("meta"):  # Initialising would draw on the user's random numbers.
        network = kind()
    network.load_state_dict(safetensors.torch.load(weights), assign=True)
    return network.eval().requires_grad_(False).float()

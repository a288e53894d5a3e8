"""Train a tiny network through the solver, as section 4 of the paper proposes.

The network sees the gradient of a noisy picture and returns a change to it. The loss is taken on
the solved image, so its derivative passes back through the Green's function.
"""

import torch
from skimage import data
from torch import nn

import napari_gfc as gfc


def train(*, autocast, steps=40):
    """Return the loss on unseen noise before and after training."""
    torch.manual_seed(0)
    picture = torch.from_numpy(data.camera()[::2, ::2]) / 255
    clean = picture.unfold(0, 64, 64).unfold(1, 64, 64).reshape(-1, 64, 64)
    first, last = nn.Conv2d(2, 12, 3, padding=1), nn.Conv2d(12, 2, 3, padding=1, bias=False)
    nn.init.zeros_(last.weight)  # It starts as the edit that does nothing.
    network = nn.Sequential(first, nn.Tanh(), last)
    optimizer = torch.optim.Adam(network.parameters(), 1e-2)

    def loss(noise):
        noisy = clean + noise
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            change = network(gfc.gradient(noisy).movedim(0, 1)).movedim(1, 0)
            return (noisy + gfc.solve_gradient(change, reach=4) - clean).square().mean()

    unseen = 0.1 * torch.randn_like(clean)
    before = loss(unseen).item()
    for _ in range(steps):
        optimizer.zero_grad()
        loss(0.1 * torch.randn_like(clean)).backward()
        optimizer.step()
    return before, loss(unseen).item()


if __name__ == "__main__":
    for autocast in (False, True):
        before, after = train(autocast=autocast)
        print(f"autocast={autocast}: the loss falls from {before:.4f} to {after:.4f}")
        assert after < before / 2

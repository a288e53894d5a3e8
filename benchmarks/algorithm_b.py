"""The paper's Algorithms A and B, in torch."""

import torch

PADDING = 4


def algorithm_b(shape, device="cpu"):
    """Build the kernel, and return the solve for planes of this shape on this device.

    It takes the Laplacians of the planes padded with `PADDING` zeros, and returns the planes.
    """
    dirac, laplace = torch.zeros(2, *(side + 2 * PADDING for side in shape), dtype=torch.float64)
    dirac[1, 1] = 1
    laplace[:3, :3] = torch.tensor([[0, 1, 0], [1, -4, 1], [0, 1, 0]])
    green = (torch.fft.fft2(dirac) / torch.fft.fft2(laplace)).to(torch.complex64)
    green[0, 0] = 0
    green = green.to(device)

    def solve(padded_laplacian):
        image = torch.fft.ifft2(torch.fft.fft2(padded_laplacian) * green).real
        return (image - image[..., :1, :1])[..., PADDING:-PADDING, PADDING:-PADDING]

    return solve

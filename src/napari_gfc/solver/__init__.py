"""The mathematics, on float tensors whose last axes are solved and whose others are a batch.

Start with `differences` (gradient and divergence), `equation` (the Poisson equation and its
Green's function) and `green` (the solve). `masked` solves inside a mask. `backend` chooses
between these and their compiled versions for the CPU.
"""

import time

IMPORT_TIME = time.time()
"""A source file that has changed since then may not be the code that is running."""

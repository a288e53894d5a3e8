"""The solve beside ducc0, at the sizes that cameras give."""

import statistics

from benchmarks.speed import solvers
from benchmarks.timing import THREADS, race

SIZES = [
    *((512, 512), (801, 1200), (1024, 1024), (1040, 1392), (1080, 1920), (1216, 1936)),
    *((1536, 2048), (2048, 2048), (2160, 2560), (2304, 2304), (2048, 2448), (3024, 4032)),
]

if __name__ == "__main__":
    print(f"solve_laplacian, float32, {THREADS} threads\n{'':14}ours, ms  ducc0, ms  ratio")
    ratios = {}
    for shape in SIZES:
        contenders = solvers(shape)
        seconds = race({name: contenders[name] for name in ("ours", "ducc0")}, 11)
        size = "×".join(map(str, shape))
        ratios[size] = seconds["ducc0"] / seconds["ours"]
        times = "".join(f"{each * 1e3:11.2f}" for each in seconds.values())
        print(f"{size:11}{times}{ratios[size]:7.2f}", flush=True)
    worst = min(ratios, key=ratios.get)
    print(f"median {statistics.median(ratios.values()):.2f}, worst {ratios[worst]:.2f} at {worst}")

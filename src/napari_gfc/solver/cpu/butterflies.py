"""Short discrete Fourier transforms of traced lanes, unrolled into straight code."""

import cmath
import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Complex:
    """Lanes of complex numbers."""

    real: Any
    imag: Any

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, float):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def rotated(self, steps: int, whole: int) -> "Complex":
        """Rotated clockwise by ``steps / whole`` of a circle. Right angles cost nothing."""
        if 4 * steps % whole:
            return self * cmath.exp(-2j * math.pi * steps / whole)
        return Complex(self.imag, -self.real).rotated(4 * steps // whole - 1, 4) if steps else self


def dft(x: list[Complex]) -> list[Complex]:
    """``np.fft.fft(x)``."""
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    rows = next((factor for factor in (4, *range(2, n)) if factor < n and n % factor == 0), n)
    if rows == n:
        return _of_odd_prime(x)
    columns = n // rows
    coprime = math.gcd(rows, columns) == 1  # Then it needs no twiddle factors (Good, 1958).
    first = [
        dft([x[(i * columns + j * (rows if coprime else 1)) % n] for i in range(rows)])
        for j in range(columns)
    ]
    second = [
        dft([first[j][i].rotated(0 if coprime else i * j, n) for j in range(columns)])
        for i in range(rows)
    ]
    return [second[k % rows][k % columns if coprime else k // rows] for k in range(n)]


def _of_odd_prime(x: list[Complex]) -> list[Complex]:
    """Opposite frequencies share their sums of cosines and of sines."""
    n, half = len(x), range(1, len(x) // 2 + 1)
    even, odd = {j: x[j] + x[-j] for j in half}, {j: x[j] - x[-j] for j in half}
    result = [sum(even.values(), x[0])] * n
    for k in half:
        cosines = sum((even[j] * math.cos(2 * math.pi * j * k / n) for j in half), x[0])
        first, *others = (odd[j] * math.sin(2 * math.pi * j * k / n) for j in half)
        sines = sum(others, first).rotated(1, 4)
        result[k], result[-k] = cosines + sines, cosines - sines
    return result

"""The stencils of the built-in double gyre. Fields are (member, y, x), with the walls."""

from ..core.arrays import Floats
from .jit import Kernel, inline


@Kernel
def helmholtz(out: Floats, field: Floats, shift: float) -> None:
    """`out = Δ field - shift field` inside the walls."""
    side = field.shape[1] - 1
    for k in range(len(field)):
        for j in range(1, side):
            south, here, north, row = field[k, j - 1], field[k, j], field[k, j + 1], out[k, j]
            for i in range(side - 1):
                around = south[i + 1] + north[i + 1] + here[i] + here[i + 2]
                row[i + 1] = (around - 4 * here[i + 1]) * side**2 - shift * here[i + 1]


@Kernel
def solve_across(waves: Floats, pivots: Floats) -> None:
    """Solve in place, along y, the tridiagonal system of each sine wave in x."""
    side = waves.shape[1] - 1
    for k in range(len(waves)):
        for j in range(1, side):
            row, last, pivot = waves[k, j], waves[k, j - 1], pivots[j]
            for i in range(side + 1):
                row[i] = (row[i] - last[i]) * pivot[i]
        for j in range(side - 2, 0, -1):
            row, last, pivot = waves[k, j], waves[k, j + 1], pivots[j]
            for i in range(side + 1):
                row[i] -= last[i] * pivot[i]


@inline
def _arakawa(a: Floats, b: Floats, j: int, i: int) -> float:
    """12 times the Jacobian at (j + 1, i + 1), in the form that keeps energy and enstrophy."""
    s, m, n, w, c, e = j, j + 1, j + 2, i, i + 1, i + 2
    return (
        (a[s, c] + a[s, e] - a[n, c] - a[n, e]) * b[m, e]
        - (a[s, w] + a[s, c] - a[n, w] - a[n, c]) * b[m, w]
        + (a[m, e] + a[n, e] - a[m, w] - a[n, w]) * b[n, c]
        - (a[s, e] + a[m, e] - a[s, w] - a[m, w]) * b[s, c]
        + (a[m, e] - a[n, c]) * b[n, e]
        - (a[s, c] - a[m, w]) * b[s, w]
        + (a[n, c] - a[m, w]) * b[n, w]
        - (a[m, e] - a[s, c]) * b[s, e]
    )


@Kernel
def gyre_tendency(
    out: Floats, psi: Floats, q: Floats, drag: Floats, wind: Floats, rossby: float, friction: float
) -> None:
    """`out = wind - ψ_x - rossby J(ψ, q) - friction drag` inside the walls."""
    side = psi.shape[1] - 1
    for k in range(len(psi)):
        a, b = psi[k], q[k]
        for j in range(side - 1):
            here, slowed, row = a[j + 1], drag[k, j + 1], out[k, j + 1]
            for i in range(side - 1):
                carried = (rossby * side**2 / 12) * _arakawa(a, b, j, i)
                beta = (here[i + 2] - here[i]) * (side / 2)
                row[i + 1] = wind[j + 1] - beta - carried - friction * slowed[i + 1]

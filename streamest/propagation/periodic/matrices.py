"""Dense maps of a state, kept exact over billions of periods.

A matrix has n rows of n entries, one more row, and a scale. The extra row is the chance of a click that each
column has lost. That chance may be 10⁻⁹, and is known to full precision where 1 − trace is not, so each
product's traces are set from it. The entries are to be multiplied by 2^scale.

Each entry is eight lanes at an integer address. Of a structure `g`, these routines read the size `n`, the
`trace`, and the room `products`.
"""

from streamest.jit import routine
from streamest.jit.simd import (
    Lanes,
    Record,
    choose,
    decay,
    exponent,
    larger,
    leading,
    load,
    magnitude,
    power_of_two,
    splat,
    store,
)

# Products of numbers above this are never subnormal, which would be slow.
_FLUSHED = 1e-140


@routine
def multiply(matrix: int, x: int, out: int, n: int) -> None:
    """Two rows at a time, which share the loads of x and hide each other's latency."""
    for i in range(0, n, 2):
        k = min(i + 1, n - 1)
        upper, lower = splat(0.0), splat(0.0)
        for j in range(n):
            upper += load(matrix, i * n + j) * load(x, j)
            lower += load(matrix, k * n + j) * load(x, j)
        store(out, i, upper)
        store(out, k, lower)


@routine
def normalise(x: int, out: int, count: int) -> Lanes:
    """Divide by a power of two, to a size of about 1. Returns its exponent."""
    size = splat(1e-280)
    for i in range(count):
        size += magnitude(load(x, i))
    power = exponent(size)
    factor = power_of_two(0.0 - power)
    for i in range(count):
        store(out, i, flushed(load(x, i) * factor))
    return power


@routine
def flushed(x: Lanes) -> Lanes:
    return choose(magnitude(x), splat(_FLUSHED), x, splat(0.0))


@routine
def trace_of(g: Record, x: int) -> Lanes:
    total = splat(0.0)
    for i in range(g.n):
        total += load(g.trace, i) * load(x, i)
    return total


@routine
def set_identity(matrix: int, n: int) -> None:
    for i in range(n * n + n + 1):
        store(matrix, i, splat(0.0))
    for i in range(n):
        store(matrix, i * n + i, splat(1.0))


@routine
def product(second: int, first: int, out: int, n: int) -> None:
    """All n + 1 rows of one matrix times the square part of another."""
    for i in range(n + 1):
        for j in range(n):
            total = splat(0.0)
            for k in range(n):
                total += load(second, i * n + k) * load(first, k * n + j)
            store(out, i * n + j, total)


@routine
def compose(g: Record, second: int, first: int, out: int) -> None:
    """One map after another."""
    n = g.n
    lost, scale = n * n, n * n + n
    product(second, first, out, n)
    size, survived = splat(1e-280), decay(load(first, scale))
    for j in range(n):
        loss = load(first, lost + j) + survived * load(out, lost + j)
        store(out, lost + j, flushed(loss))
        factor = splat(1.0)
        if leading(load(g.trace, j)) != 0:
            kept = splat(0.0)
            for i in range(n):
                kept += load(g.trace, i) * load(out, i * n + j)
            factor = choose(splat(0.5), loss, (1.0 - loss) / kept, factor)
        for i in range(n):
            entry = load(out, i * n + j) * factor
            store(out, i * n + j, entry)
            size = larger(magnitude(entry), size)
    # Once it is scaled, a matrix can grow as well as shrink.
    power = choose(larger(1e-9 / size, size * 1e-3), splat(1.0), exponent(size), splat(0.0))
    factor = power_of_two(0.0 - power)
    for i in range(n * n):
        store(out, i, flushed(load(out, i) * factor))
    store(out, scale, load(first, scale) + load(second, scale) + power)


@routine
def order_for(size: float, error: float) -> int:
    """The terms that exp needs of its series for a matrix of this norm."""
    order, term = 0, size
    while term > error and order < 200:
        order += 1
        term *= size / (order + 1)
    return order


@routine
def series(g: Record, generator: int, span: Lanes, bound: float, out: int) -> None:
    """exp(generator × span), for a short span."""
    n, spare = g.n, g.products
    set_identity(out, n)
    for k in range(order_for(bound, 1e-17) + 1, 0, -1):
        product(generator, out, spare, n)
        for i in range(n * n + n):
            store(out, i, load(spare, i) * span * (1 / k))
        for i in range(n):
            store(out, i * n + i, load(out, i * n + i) + 1.0)

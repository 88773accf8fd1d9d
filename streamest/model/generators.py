"""The linear maps that the likelihood is made of."""

from dataclasses import dataclass

from streamest.arrays import Floats


@dataclass(frozen=True, eq=False)
class Generators:
    """An experiment at K values of its P free parameters, in n real coordinates.

    A state is the vector of its coefficients in the orthonormal Hermitian basis |i><i|,
    (|i><j| + |j><i|)/√2, i(|i><j| − |j><i|)/√2, less the elements that no record can reach at any parameter
    value. Axis 1 holds the value, then its derivative by each free parameter (length 1 + P, or 1 where no
    derivatives were asked for). An entry that vanishes by the structure of the model is exactly zero.

    Attributes:
        silent: L − Σ_d J_d, the generator between clicks while every detector is live; (K, 1 + P, n, n).
            While detector d is blind, add J_d.
        clicks: J_d for each of the D detectors, dark counts included; (K, 1 + P, D, n, n).
        trace: tr ρ = trace · state; (n,).
        initial: the experiment's initial state; (K, 1 + P, n).
        steady: the steady state, from which the filter starts after a gap; (K, 1 + P, n).
    """

    silent: Floats
    clicks: Floats
    trace: Floats
    initial: Floats
    steady: Floats

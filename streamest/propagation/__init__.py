"""exp(𝓛τ), pulses and jitter, for the model's checks, the filter, simulation and the Fisher information.

`exponential` holds the steps from which each propagator here is built. `tables` lays them out by the digits
of a wait; `pulses` and `period_tree` along a period. `timing` states the envelopes and the detectors' timing,
and `jitter` the law of a timing error.
"""

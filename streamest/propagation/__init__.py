"""exp(𝓛τ), pulses and jitter, for the model's checks, the filter, simulation and the Fisher information.

`jets` and `dual` carry derivatives, at many points and at one. `exponential` holds the series. `constant` and
`periodic` lay propagators out for each kind of generator. `timing` states the envelopes and the detectors'
timing, and `jitter` the law of a timing error.
"""

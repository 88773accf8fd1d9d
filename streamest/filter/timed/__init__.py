"""The filter for pulses, jitter, afterpulses, free delays and shared dead time. docs/method.md derives it.

`bank` takes differences of the log-likelihood, which a `group` lays out for eight candidates at once, and the
`kernels` compute.
"""

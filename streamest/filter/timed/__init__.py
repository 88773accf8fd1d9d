"""The filter for pulses, jitter, afterpulses, free delays and shared dead time. docs/method.md derives it.

From the top: `bank` takes differences of the log-likelihood, which a `group` computes for eight candidates at
once. `run` takes a record through it: lone clicks by `slow`, others by `agenda`, which moves the state with
`travel`: by the matrices of `maps` and `window`, or else by integrating the `flow`.
The kernels share the structures of `memory`.
"""

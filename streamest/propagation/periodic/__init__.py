"""The propagators of a generator that pulses drive."""

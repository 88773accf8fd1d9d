"""exp(𝓛τ) of a constant generator: by tables of the digits of τ, or in an eigenbasis."""

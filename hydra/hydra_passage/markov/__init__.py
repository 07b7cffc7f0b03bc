"""Markov chains: steady states, source weights, and passage times by uniformization or by their transform."""

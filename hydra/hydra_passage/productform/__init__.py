"""Reversed processes, and the Reversed Compound Agent Theorem (RCAT) on interactive Markov automata."""

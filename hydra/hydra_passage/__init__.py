"""HYDRA: passage-time distributions of large Markov and semi-Markov models."""

"""Finite state projection (Munsky and Khammash, 2006): a question is answered on the states that matter to it.

Until a path leaves the kept states, the model and the chain of those states can move together. So the chance that it
leaves them before the question is decided bounds the error of any probability.
"""

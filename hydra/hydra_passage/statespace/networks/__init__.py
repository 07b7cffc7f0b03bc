"""The Markov chain of a general network. A state is a list of customers, in which equal ones are counted."""

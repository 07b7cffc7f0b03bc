"""Semi-Markov chains: their transforms at many s-points, on a pool of workers. See docs/semi-markov.md."""

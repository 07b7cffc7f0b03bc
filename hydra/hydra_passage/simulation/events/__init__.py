"""A discrete-event simulator for networks. It reads their description, and nothing of the chain's construction."""

"""The methods for what a passage earns on its clock, and the results of a passage with a clock or a horizon."""

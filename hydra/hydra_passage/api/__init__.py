"""The public functions, one for each command. They join the steps, and hold no numerical method."""

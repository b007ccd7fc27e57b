"""From a degradation and a prior to an objective, a solver for it, and its result."""

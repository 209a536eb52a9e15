"""The lasso's path, the choice of its λ, and the refit of what it selects."""

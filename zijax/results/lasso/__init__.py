"""A fit under a lasso penalty."""

"""Running the climb under a lasso penalty, on the host."""

"""Several results, laid out together."""

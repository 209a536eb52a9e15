"""Models with group terms: the likelihood with the effects integrated out, and its maximum."""

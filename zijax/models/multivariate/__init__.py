"""Several responses: their base distributions, and inflation of their patterns of zeros."""

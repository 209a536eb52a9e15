"""What a fit found, and how it is read: estimates, predictions, hypotheses and tables."""

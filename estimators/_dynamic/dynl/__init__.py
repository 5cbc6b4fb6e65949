"""DYNL: a slow matrix that is shrunk as in EWNL, and fast variances over it."""

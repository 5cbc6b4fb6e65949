"""Whether a model is fit for the funds today, and where it is wrong."""

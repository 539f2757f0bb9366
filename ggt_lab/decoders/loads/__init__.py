"""Ct values to calls: the posterior over which samples are positive, and how strongly."""

"""Fits of laws that are read from rows, for any number of covariates."""

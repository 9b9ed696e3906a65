"""Lowering for laws that are read from rows: sums over risk sets, with whole matrices of covariates at once."""

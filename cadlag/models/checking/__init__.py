"""Residuals of a fit, and the tests and plots that are made from them."""

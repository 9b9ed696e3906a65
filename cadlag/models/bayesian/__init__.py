"""Posteriors: process priors on the hazards of a state graph, and a normal model with instruments."""

"""Simulation studies and bootstraps: many samples, the same estimators on each, and a summary."""

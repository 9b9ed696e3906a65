"""Simulation of any law."""

"""Exact simulation of any law."""

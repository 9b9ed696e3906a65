"""Tests of hazards, incidences and means. Each statistic is an expression, and its variance is derived."""

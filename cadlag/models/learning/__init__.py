"""Learners that are fitted on some folds and judged on the others."""

"""Models of two or more times for each subject, and of their dependence."""

"""What happens as the sample grows: limits that are derived from a law, and their checks by simulation."""

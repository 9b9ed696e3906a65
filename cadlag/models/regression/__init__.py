"""The regression models: laws written from a formula."""

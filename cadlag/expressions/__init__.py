"""The expression language that every other layer reads: sympy nodes, their structure, and their display."""

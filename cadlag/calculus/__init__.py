"""The rules: normal forms, compensators, brackets and first-order errors."""

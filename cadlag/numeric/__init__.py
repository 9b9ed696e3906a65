"""Lowering: from an expression to numpy code that runs over one risk-set sweep."""

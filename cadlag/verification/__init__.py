"""Checking claims: by proof, on every branch of small samples, and by simulation."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Points in space and time: their families, their void probabilities and first events, and their compensators."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

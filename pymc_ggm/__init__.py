"""Gaussian graphical models for PyMC."""

import lazy_loader

__version__ = "0.4.0"

# Names load on first use, so that `fit` and the command line never wait for PyMC to import. They
# are listed in __init__.pyi, where editors and type checkers see them too (SPEC 1).
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

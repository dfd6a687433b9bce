"""Weakly coupled constrained MDPs and restless bandits: define, solve, simulate, check.

The names in `__all__` are the public interface; the modules behind them are private. They are
listed in `__init__.pyi` and imported on first use, which keeps `import wcmdp` quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"

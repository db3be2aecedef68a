"""Safe online learning in the linear quadratic regulator.

`__init__.pyi` lists the public names. They load on first use, so that importing the package is
quick and changes no JAX setting.
"""

import lazy_loader

__version__ = "0.4.0.dev0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Online control of population dynamics.

`__init__.pyi` lists the public names. Each is imported on first use, so that the command line can
answer without loading torch.
"""

import lazy_loader

from popctrl.core import display as _display

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_display.register_views("popctrl.experiments.notebook")

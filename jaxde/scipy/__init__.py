"""Run SciPy's `differential_evolution`, compiled where that is safe and expected to be faster."""

from jaxde.compilation.own_code import record_imports as _record_imports
from jaxde.scipy._call import differential_evolution

__all__ = ["differential_evolution"]

_record_imports(__name__)

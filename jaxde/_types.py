"""Name the types that are too loose for a checker to follow."""

import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

# An array of NumPy's or of JAX's, in code that serves both.
Numbers: TypeAlias = Any
# `numpy` or `jax.numpy`, whichever those arrays belong to. A parameter of this type is named `xp`.
Namespace: TypeAlias = ModuleType
# Arrays in any containers that JAX can flatten.
PyTree: TypeAlias = Any
# An argument as the user gave it, or what their function returned, before it has been checked.
Given: TypeAlias = Any
# SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts: one, or a sequence of them.
Constraints: TypeAlias = Any
# A DataFrame of evaluations, a pair (points, values), or points alone.
KnownPoints: TypeAlias = Any
# A record of a file's header: text, numbers, None, lists and more records.
Json: TypeAlias = dict[str, Any]
# JAX does not export these types in every release.
Device: TypeAlias = Any
Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any

PathLike: TypeAlias = str | os.PathLike[str]
# A count of local devices, one device, or a list of them.
Devices: TypeAlias = int | Device | Sequence[Device]
Seed: TypeAlias = int | jax.Array | np.random.Generator | np.random.RandomState | None

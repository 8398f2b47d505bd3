"""Define least-squares fits to measured data, from NIST's Statistical Reference Datasets.

Each is of NIST's "higher difficulty". The objective is the residual sum of squares over NIST's
certified least one, so an error is a relative excess. The bounds are ours, and wide.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxde import Problem


def _fit(model: Callable[..., Any], x: Any, y: str, certified: float, bounds: Any) -> Problem:
    def cost(b: Any, x: Any, y: Any) -> Any:
        return jnp.sum((model(x, *b) - y) ** 2) / certified

    return Problem(cost, bounds, (np.array(x, float), np.array(y.split(), float)), f_opt=1.0)


FITS = {
    # Box, Hunter and Hunter 1978: biochemical oxygen demand.
    "BoxBOD": _fit(
        lambda x, a, b: a * (1 - jnp.exp(-b * x)),
        [1, 2, 3, 5, 7, 10],
        "109 149 149 191 213 224",
        1168.0088766,
        [(0, 1000), (0, 10)],
    ),
    # Kowalik and Osborne 1968: an enzyme reaction.
    "MGH09": _fit(
        lambda x, a, b, c, d: a * (x**2 + b * x) / (x**2 + c * x + d),
        [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625],
        ".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246",
        3.0750560385e-4,
        [(-5, 5)] * 4,
    ),
    # Meyer 1970: a thermistor.
    "MGH10": _fit(
        lambda x, a, b, c: a * jnp.exp(b / (x + c)),
        range(50, 130, 5),
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872",
        87.945855171,
        [(0, 1), (0, 20_000), (0, 1000)],
    ),
    # Osborne 1972: a sum of exponentials.
    "MGH17": _fit(
        lambda x, a, b, c, d, e: a + b * jnp.exp(-d * x) + c * jnp.exp(-e * x),
        range(0, 330, 10),
        ".844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580 "
        ".558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406",
        5.4648946975e-5,
        [(-5, 5)] * 3 + [(0, 1)] * 2,
    ),
    # Ratkowsky 1983: the growth of onions.
    "Rat43": _fit(
        lambda x, a, b, c, d: a / (1 + jnp.exp(b - c * x)) ** (1 / d),
        range(1, 16),
        "16.08 33.83 65.80 97.20 191.55 326.20 386.87 520.53 590.03 651.92 724.93 699.56 689.96 "
        "637.56 717.41",
        8786.4049080,
        [(0, 2000), (0, 20), (0, 5), (0.1, 10)],
    ),
}

"""List the algorithms, which have a file for each family."""

from jaxde.algorithms.arrde import ARRDE
from jaxde.algorithms.auto import Auto
from jaxde.algorithms.classic import DE
from jaxde.algorithms.competitive import CompetitiveDE, TwoRegimeDE
from jaxde.algorithms.dewsacc import DEwSAcc
from jaxde.algorithms.fade import FADE
from jaxde.algorithms.islands import Islands
from jaxde.algorithms.jde import JDE, SDE
from jaxde.algorithms.lshade import JSO, LSHADE, LSHADEcom, LSHADEexp
from jaxde.algorithms.lsrtde import LSRTDE
from jaxde.algorithms.rdex import RDE26, RDEx
from jaxde.algorithms.sade import SaDE
from jaxde.algorithms.shade import JADE, SHADE
from jaxde.algorithms.variance import SelfAdaptiveDE, VarianceDE
from jaxde.parts import Algorithm

ALGORITHMS: dict[str, type[Algorithm]] = {
    family.__name__: family
    for family in (
        Auto,
        DE,
        SelfAdaptiveDE,
        VarianceDE,
        Islands,
        JDE,
        SaDE,
        SDE,
        CompetitiveDE,
        DEwSAcc,
        FADE,
        JADE,
        SHADE,
        LSHADE,
        LSHADEexp,
        LSHADEcom,
        JSO,
        LSRTDE,
        RDEx,
        RDE26,
        ARRDE,
        TwoRegimeDE,
    )
}

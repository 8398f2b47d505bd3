"""Name the rewriting for `traced`."""

from jaxde.tracing.vectorising import vectorise as vectorise

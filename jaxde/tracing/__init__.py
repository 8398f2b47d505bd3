"""Turn a function into a jaxpr that is safe to compile, and that is known by its hash."""

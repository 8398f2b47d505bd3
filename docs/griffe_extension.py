"""Show the usual test problems in the reference, although a factory makes their functions."""

import inspect
from typing import Any

import griffe

from jaxde.problems import classic


def _describe(name: str) -> griffe.Function:
    """Return griffe's description of a problem's function, from the imported object."""
    function = classic.CLASSIC[name]
    parameters = griffe.Parameters()
    for parameter in inspect.signature(function).parameters.values():
        has_default = parameter.default is not inspect.Parameter.empty
        described = griffe.Parameter(
            parameter.name,
            annotation=inspect.formatannotation(parameter.annotation),
            kind=griffe.ParameterKind.positional_or_keyword,
            default=repr(parameter.default) if has_default else None,
        )
        parameters.add(described)
    docstring = griffe.Docstring(inspect.getdoc(function) or "", parser="google")
    return griffe.Function(name, parameters=parameters, returns="Problem", docstring=docstring)


class ClassicProblems(griffe.Extension):
    """Replaces each assignment such as `sphere = ...` by the function that it makes."""

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        """Describe the problems, once the source of their module has been read."""
        if mod.path == classic.__name__:
            for name in classic.CLASSIC:
                mod.set_member(name, _describe(name))

"""Turn a user's function, arguments and constraints into what the search evaluates.

`choice.choose_form` is the way in. A function is first called directly, under a `PurityCheck`.
It is traced only if that shows tracing to be harmless, and the trace is kept only if it gives the
values of direct calls. Either way the result is a `protocol.Objective`.
"""

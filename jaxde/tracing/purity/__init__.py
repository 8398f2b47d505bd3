"""Decide from one direct call whether a function has side effects, which a trace would lose.

`check.py` observes the call, `bytecode.py` reads the code that ran, and `side_effects.py` judges
both by the tables in `libraries.py`.
"""

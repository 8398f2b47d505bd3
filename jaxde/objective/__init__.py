"""From a user's function, arguments and constraints to what the loop evaluates.

`choice` is the way in. It tries the forms of a function from the fastest to the plainest, and
keeps the first that `agreement` finds to be the function that the user wrote.
"""

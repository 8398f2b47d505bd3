"""`python -m jaxde`."""

from jaxde.cli import main

main()

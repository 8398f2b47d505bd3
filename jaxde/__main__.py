"""Run the command line as `python -m jaxde`."""

from jaxde.cli import main

main()

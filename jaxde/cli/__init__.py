"""Run the `jaxde` command line."""

import os
import sys
import warnings
from typing import Any

from jaxde._interrupts import interruptible
from jaxde.cli.commands import app
from jaxde.cli.device_check import check_device
from jaxde.cli.tuning import tune

app.command("tune")(tune)
app.command("check-device")(check_device)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@interruptible
def main() -> None:
    """Run a command. Bad input gets one message and exit code 2, and Ctrl-C exit code 130."""
    warnings.showwarning = _show_warning
    try:
        app(prog_name="jaxde")
    except SystemExit as ending:
        if ending.code == 130:
            print("Interrupted.", file=sys.stderr, flush=True)
            os._exit(130)  # a thread may still be compiling, and all is saved
        raise
    except Exception as error:
        notes = getattr(error, "__notes__", [])
        if not (notes or isinstance(error, ValueError | TypeError | OSError)):
            raise
        notes = [note for note in notes if "JAX has removed its internal frames" not in note]
        print("Error:", error, *notes, file=sys.stderr)
        sys.exit(2)

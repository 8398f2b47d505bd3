"""The command line."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

from jaxde._interrupts import interruptible
from jaxde.cli.commands import app


def _use_compilation_cache() -> None:
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jaxde"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@interruptible
def main() -> None:
    """Run a command. Bad input gets one message and exit code 2, and Ctrl-C exit code 130."""
    _use_compilation_cache()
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

"""The pure run: task, step, loop, stopping and recording. It knows no thread, device or file."""

"""Describe this process and its machine: JAX's settings, devices, memory and hosts."""

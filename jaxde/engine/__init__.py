"""The one loop, and the placing of runs on cores, devices and hosts."""

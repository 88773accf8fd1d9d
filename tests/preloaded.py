"""What the process holds from which `forked` starts each command. It must start no thread."""

import importlib

import streamest

MODULES = "cli.main cli.terminal.planning_tables daemon offline.comparison offline.levels filter.timed.bank"
LIBRARIES = "numba.cpython.charseq scipy.linalg scipy.special threadpoolctl"

for module in [*(f"streamest.{name}" for name in MODULES.split()), *LIBRARIES.split()]:
    importlib.import_module(module)

# The file's schema is built at its first use.
streamest.parse_experiment(streamest.template("lifetime"))

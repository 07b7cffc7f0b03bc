"""Starts a command on many ranks: at once with mpirun, or as SLURM jobs."""

import importlib
from typing import TYPE_CHECKING

from hydra_launch.errors import LaunchError, SubmitError
from hydra_launch.mpi import mpirun_command
from hydra_launch.tasks import check_launch

if TYPE_CHECKING:
    from hydra_launch.site import LAUNCHERS, Site, read_site
    from hydra_launch.submission import Batch, submit
else:

    def __getattr__(name: str) -> object:
        """Imports what concerns SLURM on first use, since every run loads this package and few submit a job."""
        if name not in __all__:
            raise AttributeError(f"module 'hydra_launch' has no attribute '{name}'")
        home = "submission" if name in ("Batch", "submit") else "site"
        return getattr(importlib.import_module(f"{__name__}.{home}"), name)


__all__ = [
    "LAUNCHERS",
    "Batch",
    "LaunchError",
    "Site",
    "SubmitError",
    "check_launch",
    "mpirun_command",
    "read_site",
    "submit",
]

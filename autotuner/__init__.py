"""PID gains that meet a spec, from one short, safe experiment.

    result = await autotuner.tune(autotuner.load_rig("water-tanks"))

The names here, and `autotuner.conformance`, are the public API. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from autotuner.core.control.model import Model, Point
    from autotuner.core.control.pid import Pid
    from autotuner.core.control.record import Sample
    from autotuner.core.control.running_pid import RunningPid
    from autotuner.core.control.switched_pi import SwitchedPi
    from autotuner.core.device.driver import Driver, DriverSettings, Reading
    from autotuner.core.errors import AutotunerError, DeviceError, LinkError, UsageError
    from autotuner.core.results.events import Found, Interim, Observer, Progress
    from autotuner.core.results.result import Result
    from autotuner.core.rigfile.loading import load_rig
    from autotuner.core.rigfile.rig import Rig
    from autotuner.run.tune import tune
    from autotuner.tuning.switching import switched_gains

__all__ = [
    "AutotunerError",
    "DeviceError",
    "Driver",
    "DriverSettings",
    "Found",
    "Interim",
    "LinkError",
    "Model",
    "Observer",
    "Pid",
    "Point",
    "Progress",
    "Reading",
    "Result",
    "Rig",
    "RunningPid",
    "Sample",
    "SwitchedPi",
    "UsageError",
    "load_rig",
    "switched_gains",
    "tune",
]

# Imported on first use, so that `--help` does not wait for numpy, nor a driver plug-in for scipy.
_MODULES = {
    "core.device.driver": ("Driver", "DriverSettings", "Reading"),
    "core.errors": ("AutotunerError", "DeviceError", "LinkError", "UsageError"),
    "core.results.events": ("Found", "Interim", "Observer", "Progress"),
    "core.control.model": ("Model", "Point"),
    "core.control.pid": ("Pid",),
    "core.control.record": ("Sample",),
    "core.results.result": ("Result",),
    "core.control.running_pid": ("RunningPid",),
    "core.control.switched_pi": ("SwitchedPi",),
    "tuning.switching": ("switched_gains",),
    "core.rigfile.rig": ("Rig",),
    "core.rigfile.loading": ("load_rig",),
    "run.tune": ("tune",),
}

if not TYPE_CHECKING:  # a type checker would take every misspelt name for one of these

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"autotuner.{module}"), name)
        raise AttributeError(f"module 'autotuner' has no attribute {name!r}")

"""The keys that map a loop. Each protocol has its own kind of place for a number: a register, or a node."""

from collections.abc import Mapping
from typing import ClassVar, Generic, Self, TypeVar

from pydantic import Field, model_validator

from autotuner.core.control.forms import KEYS, GainFormat
from autotuner.core.device.driver import DriverSettings, Role
from autotuner.core.section import Duration, Number, Section


class Place(Section):
    """One number on the device: value = raw·scale + offset."""

    scale: Number = 1.0
    offset: Number = 0.0

    @model_validator(mode="after")
    def _invertible(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self

    def scaled(self, raw: float, *, whole: bool) -> float:
        value = raw * self.scale + self.offset
        # Without the rounding, 35 counts of 0.01 are 0.35000000000000003, and a limit of 0.35 is crossed.
        return float(f"{value:.15g}") if whole else value


class ModePlace(Place):
    """Says whether the device's controller has let go of the actuator."""

    manual_value: Number | None = None
    """Needed for a number. For a bit it is 1, unless the bit means automatic: then give 0."""
    auto_value: Number | None = None
    """Needed for a number."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.manual == self.auto:
            raise ValueError("manual_value and auto_value must differ")
        return self

    @property
    def manual(self) -> float:
        if self.manual_value is not None:
            return self.manual_value
        return 1 - (self.auto_value or 0)

    @property
    def auto(self) -> float:
        return 1 - self.manual if self.auto_value is None else self.auto_value


class StatusPlace(Place):
    """Shows the mode, where `manual` only commands it. Any other value is the device's own control."""

    manual_value: Number | None = None
    """Needed for a number. For a bit it is 1, unless the bit means automatic: then give 0."""

    @property
    def manual(self) -> float:
        return 1 if self.manual_value is None else self.manual_value


class HeartbeatPlace(Place):
    """Changes for as long as the tuner holds the device: a number counts, and a bit toggles."""

    interval: Duration = 0.2
    """The device's watchdog should wait at least this plus the driver's timeout, with room to spare."""

    @model_validator(mode="after")
    def _unscaled(self) -> Self:
        if self.scale != 1 or self.offset != 0:
            raise ValueError("a heartbeat takes no scale or offset")
        return self


P = TypeVar("P", bound=Place, covariant=True)


class GainPlaces(GainFormat, Generic[P]):
    """Those of the device's own PID: the ones of its form, the last of which a PI lacks."""

    noun: ClassVar[str]
    """What the protocol calls a place."""

    kp: P | None = None
    pb: P | None = None
    """The proportional band."""
    ti: P | None = None
    td: P | None = None
    ki: P | None = None
    kd: P | None = None
    b: P | None = None
    """The set-point weight."""
    reverse: P | None = None
    """For sign = "flag": 1 for a plant whose sensor falls as the actuator rises."""

    @model_validator(mode="before")
    @classmethod
    def _as_its_places_tell(cls, keys: object) -> object:
        if not isinstance(keys, Mapping):
            return keys
        told = (("ki", "form", "parallel"), ("pb", "form", "band"), ("reverse", "sign", "flag"))
        return {key: value for place, key, value in told if keys.get(place)} | dict(keys)

    @model_validator(mode="after")
    def _of_its_form(self) -> Self:
        first, second, third = KEYS[self.form]
        keys = self.places.keys()
        if not {first, second} <= keys <= {first, second, third, "b", "reverse"}:
            raise ValueError(
                f"the {self.form} form has the {self.noun}s {first}, {second} and optionally {third}"
            )
        if (self.sign == "flag") != ("reverse" in keys):
            raise ValueError(f'sign = "flag" and a reverse {self.noun} go together')
        return self

    @property
    def places(self) -> dict[str, P]:
        return {key: getattr(self, key) for key, value in self if isinstance(value, Place)}


class PlcSettings(DriverSettings, Generic[P]):
    """A protocol narrows the mode, the heartbeat and the gains to its own kind of place."""

    url: str
    timeout: Duration = 0.5
    """How long to wait for one reply."""
    sensor: P | None = None
    """Needed unless the sensor has a driver of its own."""
    actuator: P | None = None
    """Needed unless this is the sensor's own driver."""
    readback: P | None = None
    """The output in force, where `actuator` is only the value for manual mode."""
    manual: ModePlace | None = None
    manual_status: StatusPlace | None = None
    heartbeat: HeartbeatPlace | None = None
    setpoint: P | None = None
    gains: GainPlaces[P] | None = None
    signals: Mapping[str, P] = Field(default_factory=dict)
    """Further signals by name, for `[interlocks]`."""

    @model_validator(mode="after")
    def _commanded(self) -> Self:
        if self.manual_status and not self.manual:
            raise ValueError("manual_status needs manual, which commands the mode that it shows")
        return self

    def missing_for(self, role: Role) -> str | None:
        return None if getattr(self, role) else role

    @property
    def shows_output(self) -> str:
        """The key that has the output in force."""
        return "readback" if self.readback else "actuator"

    @property
    def shows_mode(self) -> str:
        return "manual_status" if self.manual_status else "manual"

    @property
    def written(self) -> dict[str, P]:
        """The places that the tuner may write, by their keys."""
        gains = self.gains.places if self.gains else {}
        return self._mapped("actuator", "manual", "heartbeat", "setpoint") | {
            f"gains.{key}": place for key, place in gains.items()
        }

    @property
    def sampled(self) -> dict[str, P]:
        """The places that make a reading, by their keys.

        The sensor is first, to be nearest its time stamp. The mode is last, so that an actuator that the
        device's controller has moved is never seen together with a stale "manual".
        """
        signals = {f"signals.{name}": place for name, place in self.signals.items()}
        return self._mapped("sensor", self.shows_output, "setpoint") | signals | self._mapped(self.shows_mode)

    @property
    def places(self) -> dict[str, P]:
        return self.written | self.sampled

    @property
    def readable(self) -> dict[str, P]:
        """All places but one that only commands the mode, which a device may refuse to read."""
        return {key: each for key, each in self.places.items() if key != "manual" or not self.manual_status}

    @property
    def kept_apart(self) -> dict[str, P]:
        """The places of which no two may be the same, but for the mode and its status."""
        return self._mapped("sensor") | self.written | self._mapped("manual_status")

    def _mapped(self, *keys: str) -> dict[str, P]:
        return {key: getattr(self, key) for key in keys if getattr(self, key)}

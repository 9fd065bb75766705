"""A new rig file: a driver's commented template with the user's answers filled in."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import tomlkit

from autotuner.core.rigfile.loading import shipped_dir

Template = Literal[
    "modbus-tcp", "modbus-rtu", "opcua", "serial", "serial-stream", "scpi", "tclab", "firmata", "sim"
]


@dataclass(frozen=True)
class Question:
    """One key of the file. It has a flag of the same `name`."""

    name: str
    section: str
    key: str
    text: str
    is_text: bool = False


LEVEL = Question("at", "sensor", "operating_point", "At which value is it to be tuned")
_ACTUATOR_POINT = Question("operating_point", "actuator", "operating_point", "The actuator's operating point")
_AMPLITUDE = Question("amplitude", "actuator", "amplitude", "How far may the experiment move it from there")
BY_THE_ACTUATOR = (_ACTUATOR_POINT, _AMPLITUDE)
"""What is needless once there is a level."""
QUESTIONS = (
    Question("url", "driver", "url", "Where is the PLC", is_text=True),
    Question("port", "driver", "port", "Which serial port", is_text=True),
    Question("device_id", "driver", "device_id", "Its Modbus device id"),
    Question("actuator_unit", "actuator", "unit", "The actuator's unit", is_text=True),
    Question("actuator_min", "actuator", "min", "Its lowest value"),
    Question("actuator_max", "actuator", "max", "Its highest value"),
    Question("safe", "actuator", "safe", "Its safe value, written after a trip"),
    Question("sensor_unit", "sensor", "unit", "The sensor's unit", is_text=True),
    Question("sensor_min", "sensor", "min", "Below which value must a run trip"),
    Question("sensor_max", "sensor", "max", "Above which value"),
    LEVEL,
    _ACTUATOR_POINT,
    _AMPLITUDE,
    Question("overshoot", "spec", "overshoot", "The overshoot that you accept, in percent"),
    Question("settling_time", "spec", "settling_time", 'The settling time that you want, such as "5 min"'),
    Question("sample_time", "controller", "sample_time", "The period of the PID that will run the plant"),
)


class RigForm:
    def __init__(self, template: Template, name: str) -> None:
        path = shipped_dir() / ("water-tanks.toml" if template == "sim" else f"templates/{template}.toml")
        self._text = path.read_text(encoding="utf-8")
        self._name = name
        self._sections: Mapping[str, Any] = tomlkit.parse(self._text).unwrap()

    @property
    def questions(self) -> list[Question]:
        """All but those for another driver's keys."""
        return [one for one in QUESTIONS if one.section != "driver" or one.key in self._sections["driver"]]

    def default(self, question: Question) -> object:
        """None if the template leaves the key out."""
        return self._sections[question.section].get(question.key)

    def filled(self, answers: Mapping[Question, object]) -> str:
        """The file says where to tune in one way: by the sensor's value or by the actuator's, as was answered."""
        text, wanted = self._text, set(answers)
        if LEVEL in answers:
            text = _switched(text, set(BY_THE_ACTUATOR) - wanted, on=False)
        elif self.default(LEVEL) is not None and (_ACTUATOR_POINT in answers or not self._has_room(answers)):
            text, wanted = _switched(text, {LEVEL}, on=False), wanted | set(BY_THE_ACTUATOR)
        document: Any = tomlkit.parse(
            _switched(text, {one for one in wanted if self.default(one) is None}, on=True)
        )
        document["name"] = self._name
        for question, value in answers.items():
            if value != self.default(question):
                document[question.section][question.key] = value
        return str(tomlkit.dumps(document))

    def _has_room(self, answers: Mapping[Question, object]) -> bool:
        """Whether the template's level lies within the sensor's limits as they were answered."""
        sensor = dict(self._sections["sensor"])
        sensor |= {one.key: value for one, value in answers.items() if one.section == "sensor"}
        numbers = all(isinstance(sensor[key], int | float) for key in ("min", "max"))
        return not numbers or bool(sensor["min"] < sensor["operating_point"] < sensor["max"])


def _switched(text: str, questions: set[Question], *, on: bool) -> str:
    """The template shows an optional key as a comment, which is the place for its value."""
    for one in questions:
        line = rf"(?ms)(^\[{one.section}\](?:(?!^\[).)*?^){'# ' * on}({one.key} = )"
        text = re.sub(line, r"\1\2" if on else r"\1# \2", text, count=1)
    return text


def serial_ports() -> list[tuple[str, str]]:
    """Each port's path and description, those on USB first."""
    from serial.tools.list_ports import comports

    return [
        (port.device, port.description)
        for port in sorted(comports(), key=lambda port: (port.vid is None, port.device))
    ]

import pytest

from autotuner.cli import output
from autotuner.cli.summary import exit_status, summary
from autotuner.core.control.model import Model, Point
from autotuner.core.control.pid import Pid
from autotuner.core.results.result import Failure, Prediction, Previous, Result, Verification
from autotuner.core.rigfile.spec import Spec
from autotuner.report.wording import duration, verdict

PID = Pid(-2.5, 130, 12)


def done(**changes):
    return Result(**{"rig": "oven", "outcome": "done", "controller": PID, "meets_spec": True} | changes)


def step(meets_spec):
    return Verification(overshoot=7.25, settling_time=250, meets_spec=meets_spec, step=2, start=0)


@pytest.mark.parametrize(
    ("result", "status", "words"),
    [
        (done(), 0, "is met"),
        (done(meets_spec=None), 0, "too little is known"),
        (done(meets_spec=False), 3, "NOT met"),
        (done(verified=step(True)), 0, "is met by a step"),
        (done(verified=step(False)), 3, "NOT met by a step"),
        (done(verified=step(True), meets_spec=False), 3, "but not across"),
        (done(controller=None, meets_spec=False, predicted=Prediction(stable=False)), 3, "unstable"),
        (Result(rig="oven", outcome="aborted"), 1, "aborted, no gains"),
        (Result(rig="oven", outcome="failed", error=Failure(code="link_lost", message="cut")), 1, "cut"),
    ],
)
def test_verdict_and_status_agree(result, status, words):
    assert exit_status(result) == status
    assert words in verdict(result)


def test_the_summary_gives_units_form_and_evidence():
    result = done(
        spec=Spec(settling_time=300),
        sample_time=0.5,
        predicted=Prediction(overshoot=6.1, settling_time=255, ms=1.31, phase_margin_deg=66),
        point=Point(0.0133, 0.41, -71.2, 0.004, 0.6),
        model=Model((-3, 0.7), (2780, 161, 1), 4, 97.8),
        previous=Previous(controller=Pid(-1, 50), predicted=Prediction(stable=False)),
        verified=step(True),
        achievable_settling_time=280,
        applied=True,
        warnings=("not linear",),
    )
    text = summary(result, "l/min", "degC")
    for words in (
        "kp -2.5 (l/min)/degC, ti 130 s, td 12 s",
        "ideal, n 10, b 1, c 0, every 0.5 s, reverse acting",
        "overshoot 10 %, settling in 5 min 0 s, Ms 1.8",
        "overshoot 6.1 %, settling in 4 min 15 s, Ms 1.31",
        "phase margin 66°",
        "0.41 ± 0.004 degC/(l/min), -71.2° ± 0.6° at 0.0133 rad/s",
        "(-3 s + 0.7) / (2780 s^2 + 161 s + 1), delay 4 s, fit 97.8 %",
        "a step of 2 degC",
        "4 min 40 s",
        "unstable",
        "rollback",
        "warning: not linear",
    ):
        assert words in text


def test_a_unit_cannot_steer_the_terminal(capsys):
    output.say(summary(done(warnings=("\x1b[2J[bold]",)), "\x1b]0;x\x07", "K"))
    shown = capsys.readouterr().out
    assert "\x1b" not in shown
    assert r"\x1b[2J[bold]" in shown


def test_durations_read_at_a_glance():
    assert [duration(s) for s in (0.0123, 99.4, 179.7, 7300)] == [
        "0.0123 s",
        "99.4 s",
        "3 min 0 s",
        "2 h 1 min",
    ]

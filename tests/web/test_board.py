"""What a browser is sent."""

import asyncio
import math

import numpy as np

from autotuner.core.control.model import Model, Point
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Sample
from autotuner.core.results.events import Interim
from autotuner.core.results.result import Finding
from autotuner.mqtt.messages import STARTING, State
from autotuner.web import curves
from autotuner.web.board import Board
from autotuner.web.views import Viewer
from autotuner.web.wire import Card
from tests.peers.bench import PLANT, rig_for

GOAL = rig_for().goal
TONES = (Point.of(0.1, PLANT.response(0.1), 0.01), Point.of(0.5, PLANT.response(0.5), 1.0))


def test_however_seldom_a_browser_asks_it_has_a_short_trace_with_every_spike():
    random, count = np.random.default_rng(1), 60_000
    sensor, actuator = random.normal(size=(2, count))
    sensor[random.integers(count, size=50)] = math.nan
    spikes = np.arange(500, count, 2000)
    sensor[spikes], actuator[spikes + 1] = 50, -50

    async def watch():
        board, rows = Board({"rig": Card(GOAL, (0, 100), None, False)}, print), []
        viewer = Viewer(board, None)
        for news in np.array_split(np.arange(count), np.sort(random.integers(count, size=40))):
            board.hear([("rig", Sample(float(at), actuator[at], sensor[at])) for at in news])
            if trace := (await viewer.update()).get("trace"):
                rows[trace["start"] :] = trace["rows"]
        assert await viewer.update() == {}
        assert (await Viewer(board, "rig").update())["trace"]["rows"] == rows
        board.hear([("rig", State(state=STARTING))])
        assert (await viewer.update())["trace"] == {"start": 0, "rows": []}
        return rows

    rows = asyncio.run(watch())
    assert len(rows) < count / 9
    assert np.all(np.diff([row[0] for row in rows]) > 0)
    assert (
        [row[0] for row in rows if row[1] == 50]
        == [row[0] - 1 for row in rows if row[3] == -50]
        == list(spikes)
    )


def test_findings_and_a_provisional_step_show_before_the_result():
    hum = Finding(code="hum", message="a steady sine", size=1.0)
    board = Board({"rig": Card(GOAL, (0, 100), None, False)}, print)
    board.hear([("rig", Interim(TONES, PLANT, Pid(1.0, 12.0), (hum,))), ("rig", "a warning")])
    update = asyncio.run(Viewer(board, None).update())
    assert update["notes"] == {"findings": (hum,), "warnings": ["a warning"]}
    step, bode = update["curves"]["step"], update["curves"]["bode"]
    assert not step["final"]
    assert abs(step["share"][-1] - 1) < 0.02
    assert [tone[0] for tone in bode["tones"]] == [0.1]  # the other is lost in noise


def test_no_step_is_drawn_of_an_unstable_loop_or_a_wild_model():
    assert curves.of(Interim(TONES, PLANT, Pid(100.0, 12.0)), GOAL)["step"] is None
    with np.errstate(all="ignore"):
        assert (
            curves.of(Interim(TONES, Model((math.nan,), (1.0, math.nan)), Pid(1.0, 12.0)), GOAL)["step"]
            is None
        )


def test_a_lock_in_alone_has_its_point_within_the_plot():
    bode = curves.of(Interim((Point(1.0, 2.0, 120.0, 0.1, 3.0),)), GOAL)["bode"]
    assert bode["tones"] == [(1.0, 2.0, 0.1, 120.0, 3.0)]
    assert bode["phaseRange"][0] < 117 < 123 < bode["phaseRange"][1]

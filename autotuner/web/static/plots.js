// The plots, on uPlot.

import { byId } from "./dom.js";

const [BLUE, INK, RED, GREEN, GREY] = ["#1660a8", "#39424e", "#b3261e", "#1b7f3b", "#e9ecef"];
const MARGIN = 0.06; // of a plot's height, above and below what it shows
const ZOOMED = 0.25; // of the run: enough to leave the way from cold behind
const FONT = "12px system-ui, sans-serif";

const figure = (value) => String(Number(value.toPrecision(6)));
const decibels = (magnitude) => (magnitude === null ? null : 20 * Math.log10(magnitude));

function axis(label, more) {
  const values = (_, ticks) => ticks.map((tick) => (tick === null ? "" : figure(tick)));
  return { label, labelSize: 16, font: FONT, labelFont: FONT, values, grid: { stroke: GREY, width: 1 }, ticks: { size: 4 }, ...more };
}

function padded(values) {
  const known = values.filter(Number.isFinite);
  if (!known.length) return [0, 1];
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const margin = MARGIN * (high - low || Math.abs(high) || 1);
  return [low - margin, high + margin];
}

class Plot {
  // `lines` are drawn over the series: each is {x, y, colour, dashed}, or with `dot` a measured point's bar.
  constructor(id, series, { xLabel, yLabel, logarithmic }) {
    const box = byId(id);
    this.view = { x: [1, 10], y: [0, 1], lines: [] };
    this.chart = new uPlot(
      {
        width: box.clientWidth,
        height: box.clientHeight,
        padding: [8, 14, 0, 0],
        legend: { show: false },
        cursor: { show: false },
        scales: {
          x: { time: false, distr: logarithmic ? 3 : 1, range: () => this.view.x },
          y: { range: () => this.view.y },
        },
        axes: [axis(xLabel, { size: 24 }), axis(yLabel, { size: 52, space: 24 })],
        series: [{}, ...series.map((each) => ({ width: 1.5, points: { show: false }, ...each }))],
        hooks: { draw: [() => this.drawLines()] },
      },
      [[], ...series.map(() => [])],
      box,
    );
    new ResizeObserver(() => this.chart.setSize({ width: box.clientWidth, height: box.clientHeight })).observe(box);
  }

  show(columns, view) {
    this.view = view;
    this.chart.setData(columns[0].length ? columns : columns.map((_, place) => (place ? [null, null] : view.x)));
  }

  drawLines() {
    const { ctx: pen, bbox } = this.chart;
    const at = (x, y) => [this.chart.valToPos(x, "x", true), this.chart.valToPos(y, "y", true)];
    pen.save();
    pen.beginPath();
    pen.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    pen.clip();
    pen.lineWidth = devicePixelRatio;
    for (const { x, y, colour, dashed, dot } of this.view.lines) {
      pen.strokeStyle = pen.fillStyle = colour;
      pen.setLineDash(dashed ? [5 * devicePixelRatio, 4 * devicePixelRatio] : []);
      pen.beginPath();
      x.forEach((each, place) => pen.lineTo(...at(each, y[place])));
      pen.stroke();
      if (dot === undefined) continue;
      pen.beginPath();
      pen.arc(...at(x[0], dot), 3 * devicePixelRatio, 0, 2 * Math.PI);
      pen.fill();
    }
    pen.restore();
  }
}

const stepped = uPlot.paths.stepped({ align: 1 });
const sensorPlot = new Plot("sensor-plot", [{ stroke: BLUE }, { stroke: GREEN, width: 1 }], {});
const actuatorPlot = new Plot("actuator-plot", [{ stroke: INK, width: 1, paths: stepped }], { xLabel: "time (s)" });
const magnitudePlot = new Plot("magnitude-plot", [{ stroke: BLUE }], { yLabel: "gain (dB)", logarithmic: true });
const phasePlot = new Plot("phase-plot", [{ stroke: BLUE }], { xLabel: "frequency (rad/s)", yLabel: "phase (°)", logarithmic: true });
const stepPlot = new Plot("step-plot", [{ stroke: BLUE }], { xLabel: "time (s)", yLabel: "share of the step" });

// `rows` are [time, sensor, set-point, actuator].
export function showSignals(all, card, zoomed) {
  const end = all.at(-1)?.[0] || 1;
  const x = [zoomed ? (1 - ZOOMED) * end : 0, end];
  const rows = all.filter(([time]) => time >= x[0]);
  const [time, sensor, setpoint, actuator] = [0, 1, 2, 3].map((place) => rows.map((row) => row[place]));
  for (const [plot, columns, { limits, level }] of [
    [sensorPlot, [sensor, setpoint], card.sensor],
    [actuatorPlot, [actuator], card.actuator],
  ]) {
    const across = (value, colour) => ({ x, y: [value, value], colour, dashed: true });
    const lines = [...limits.map((limit) => across(limit, RED)), ...(Number.isFinite(level) ? [across(level, GREEN)] : [])];
    plot.show([time, ...columns], { x, y: padded([...columns.flat(), ...(zoomed && rows.length ? [] : limits)]), lines });
  }
}

export function showBode(bode) {
  const { frequency, magnitude, phase, phaseRange, tones } = bode ?? {
    frequency: [], magnitude: [], phase: [], phaseRange: [-180, 0], tones: [],
  };
  const x = frequency.length ? [frequency[0], frequency.at(-1)] : [0.1, 10];
  const bar = (at, value, error, scale = Number) => ({
    x: [at, at], y: [scale(value - error), scale(value + error)], dot: scale(value), colour: INK,
  });
  const gains = magnitude.map(decibels);
  const bars = tones.map(([at, value, error]) => bar(at, value, error, decibels));
  magnitudePlot.show([frequency, gains], { x, y: padded([...gains, ...bars.flatMap((each) => each.y)]), lines: bars });
  phasePlot.show([frequency, phase], { x, y: phaseRange, lines: tones.map(([at, , , value, error]) => bar(at, value, error)) });
}

export function showStep(step) {
  const { time, share, outline } = step ?? { time: [], share: [], outline: [] };
  const lines = outline.map(([x, y]) => ({ x, y, colour: RED, dashed: true }));
  const y = padded([0, 1, ...share, ...lines.flatMap((line) => line.y)]);
  stepPlot.show([time, share], { x: [0, time.at(-1) || 1], y, lines });
}

"use strict";

for (const tabs of document.querySelectorAll(".tabs")) {
  const buttons = [...tabs.querySelectorAll(".choices button")];
  const panes = tabs.querySelectorAll(".pane");
  buttons.forEach((button, chosen) => button.addEventListener("click", () => {
    buttons.forEach((other, place) => {
      other.setAttribute("aria-pressed", place === chosen);
      panes[place].hidden = place !== chosen;
    });
    tabs.dispatchEvent(new CustomEvent("choose", { detail: chosen }));
  }));
}

// The player. Lengths are decimetres from the map's lower left corner, as animation.py writes them.
const INK = "#1b1b1b", BOX = "#6b7484", ZOOM = 3, RADIANS = Math.PI / 180, LAST_HELD_S = 0.8;
const scene = JSON.parse(document.getElementById("scene").textContent);
const player = document.querySelector(".player");
const [canvas, play, slider, clock] = player.querySelectorAll("canvas, button, input, output");
const pen = canvas.getContext("2d"), map = new Image();
const [width, height] = scene.size, duration = scene.times.at(-1);
const whole = { left: 0, bottom: 0, zoom: 1 };

const moments = scene.times.map(() => new Map());
scene.states.forEach(([agent, x, y, heading, length, breadth, truth], row) => {
  moments[scene.moments[row]].set(agent, { x, y, heading, length, breadth, truth, row });
});
let model = scene.models[0], view = whole, time = 0, playing = false, inSight = false, lastTick = 0;

function pointsOf({ x, y }, moves) {
  const points = [];
  for (let i = 0; i < moves.length; i += 2) points.push([x += moves[i], y += moves[i + 1]]);
  return points;
}

function dot([x, y], radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

// All agents' ellipses for one time ahead are filled as one shape, or a crowd's would hide the map.
function drawEllipses(states, pixel) {
  const shapes = [];
  for (const state of states) {
    model.forecasts[state.row][1].forEach(([x, y, long, short, direction], step) => {
      const ellipse = new Path2D();
      ellipse.ellipse(state.x + x, state.y + y, long, short, direction * RADIANS, 0, 2 * Math.PI);
      (shapes[step] ??= new Path2D()).addPath(ellipse);
    });
  }
  pen.lineWidth = 0.7 * pixel;
  for (const shape of shapes) {
    pen.globalAlpha = 0.04;
    pen.fill(shape);
    pen.globalAlpha = Math.min(0.4, 0.1 + 3 / states.length);
    pen.stroke(shape);
  }
}

function drawModes(state, pixel) {
  const [modes] = model.forecasts[state.row];
  const likeliest = Math.max(1, ...modes.map(([percent]) => percent));
  for (const [percent, moves] of modes) {
    const points = pointsOf(state, moves), boldness = percent / likeliest;
    pen.globalAlpha = 0.12 + 0.63 * boldness;
    pen.lineWidth = (0.8 + 1.2 * boldness) * pixel;
    pen.beginPath();
    pen.moveTo(state.x, state.y);
    for (const point of points) pen.lineTo(...point);
    pen.stroke();
    dot(points.at(-1), (1.2 + 1.2 * boldness) * pixel);
  }
}

// Boxes glide from one moment to the next. Forecasts stay as they were made.
function drawBox(state, next = state, share, pixel) {
  const turn = (next.heading - state.heading + 900) % 360 - 180;
  const length = Math.max(state.length, 3 * pixel), breadth = Math.max(state.breadth, 3 * pixel);
  pen.save();
  pen.translate(state.x + share * (next.x - state.x), state.y + share * (next.y - state.y));
  pen.rotate((state.heading + share * turn) * RADIANS);
  pen.fillRect(-length / 2, -breadth / 2, length, breadth);
  pen.restore();
}

function drawScaleBar(scale) {
  const metres = [100, 50, 20, 10, 5].find((m) => 10 * m * scale < canvas.width / 5) ?? 2;
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, canvas.height);
  pen.fillStyle = BOX;
  pen.fillRect(14, -14, 10 * metres * scale / devicePixelRatio, 2);
  pen.font = "12px sans-serif";
  pen.fillText(`${metres} m`, 14, -20);
}

function draw() {
  const shown = Math.min(time, duration), now = scene.times.findLastIndex((t) => t <= shown);
  const next = Math.min(now + 1, moments.length - 1);
  const share = (shown - scene.times[now]) / (scene.times[next] - scene.times[now] || 1);
  const scale = view.zoom * canvas.width / width;
  const pixel = devicePixelRatio / scale * (canvas.clientWidth < 500 && view === whole ? 0.7 : 1);

  pen.setTransform(scale, 0, 0, scale, -view.left * scale, canvas.height + view.bottom * scale);
  pen.drawImage(map, 0, -height, width, height);
  pen.scale(1, -1);
  pen.lineJoin = pen.lineCap = "round";
  pen.fillStyle = BOX;
  for (const [agent, state] of moments[now]) drawBox(state, moments[next].get(agent), share, pixel);
  const forecast = [...moments[now].values()].filter(({ row }) => model.forecasts[row]);
  pen.strokeStyle = pen.fillStyle = model.colour;
  drawEllipses(forecast, pixel);
  for (const state of forecast) drawModes(state, pixel);
  pen.globalAlpha = 1;
  pen.fillStyle = INK;
  for (const state of moments[now].values()) {
    for (const point of pointsOf(state, state.truth)) dot(point, 1.5 * pixel);
  }
  drawScaleBar(scale);
  slider.value = shown;
  clock.value = `${shown.toFixed(1)} s`;
}

function tick(now) {
  if (playing && inSight) {
    time = (time + Math.min((now - lastTick) / 1000, 0.2)) % (duration + LAST_HELD_S);
    draw();
  }
  lastTick = now;
  requestAnimationFrame(tick);
}

function setPlaying(wanted) {
  playing = wanted;
  play.textContent = playing ? "Pause" : "Play";
}

function zoomAt({ offsetX, offsetY }) {
  const corner = (share, side) => side * Math.min(Math.max(share - 0.5 / ZOOM, 0), 1 - 1 / ZOOM);
  const left = corner(offsetX / canvas.clientWidth, width);
  const bottom = corner(1 - offsetY / canvas.clientHeight, height);
  view = view === whole ? { left, bottom, zoom: ZOOM } : whole;
  canvas.classList.toggle("zoomed", view !== whole);
  draw();
}

function resize() {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.width * height / width);
  draw();
}

player.style.setProperty("--aspect", width / height);
map.addEventListener("load", () => {
  resize();
  addEventListener("resize", resize);
  canvas.addEventListener("click", zoomAt);
  play.addEventListener("click", () => setPlaying(!playing));
  slider.addEventListener("input", () => {
    setPlaying(false);
    time = slider.valueAsNumber;
    draw();
  });
  document.getElementById("animated").addEventListener("choose", ({ detail }) => {
    model = scene.models[detail];
    draw();
  });
  new IntersectionObserver((entries) => { inSight = entries.at(-1).isIntersecting; }).observe(canvas);
  setPlaying(duration > 0 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
  requestAnimationFrame(tick);
});
map.src = scene.map;

"use strict";
const REFRESH_MS = 2000;
const COLOURS = { preliminary: "#f2b134", trusted: "#4aa8ff", completed: "#3fbf7f", line: "#3b4b60", dim: "#8d9bab" };
const byId = (id) => document.getElementById(id);
const fixed = (value, places) => (value === null ? "" : value.toFixed(places));
const utc = (seconds) => new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
const size = (event) => (event.magnitude === null ? "" : `${event.magnitude_type} ${fixed(event.magnitude, 1)}`);
let ground = null;

function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${+(seconds / 60).toFixed(1)} min` : `${+(seconds / 3600).toFixed(1)} h`;
}

// Text only ever enters the page through here, never as markup.
function element(tag, content, className = "") {
  const node = document.createElement(tag);
  node.append(content);
  node.className = className;
  return node;
}

function blankCanvas(id) {
  const canvas = byId(id), width = canvas.clientWidth, height = canvas.clientHeight;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui";
  return { pen, width, height };
}

function drawMap(events) {
  const { pen, width, height } = blankCanvas("map");
  const scale = Math.min(width / ground.half[0], height / ground.half[1]) / 2;
  const at = (x, y) => [width / 2 + scale * x, height / 2 - scale * y];
  pen.strokeStyle = COLOURS.line;
  pen.beginPath();
  let isDown = false;
  for (const [x, y] of ground.shores) {
    if (x !== null) pen[isDown ? "lineTo" : "moveTo"](...at(x, y));
    isDown = x !== null;
  }
  pen.stroke();
  pen.fillStyle = COLOURS.dim;
  for (const [east, north, code] of ground.stations) {
    const [x, y] = at(east, north);
    if (ground.stations.length <= 40) pen.fillText(code, x + 6, y - 3);
    pen.fill(new Path2D(`M${x} ${y - 4}l4 7h-8z`));
  }
  if (ground.half[0] === ground.half[1]) {
    const km = 10 ** Math.floor(Math.log10(ground.half[0]));
    pen.fillRect(16, height - 16, km * scale, 2);
    pen.fillText(`${km} km`, 16, height - 22);
  }
  const sizes = events.map((event) => event.magnitude).filter((value) => value !== null).toSorted((a, b) => a - b);
  const usual = sizes[sizes.length >> 1];
  events.toReversed().forEach((event, index) => {
    const radius = event.magnitude === null ? 4 : Math.min(Math.max(4 * 1.7 ** (event.magnitude - usual), 2), 24);
    pen.beginPath();
    pen.arc(...at(event.x, event.y), radius, 0, 2 * Math.PI);
    pen.fillStyle = `${COLOURS[event.status]}b0`;
    pen.fill();
    if (index === events.length - 1) {
      pen.beginPath();
      pen.arc(...at(event.x, event.y), radius + 6, 0, 2 * Math.PI);
      pen.strokeStyle = "white";
      pen.stroke();
    }
  });
}

// On a logarithmic axis: first versions take seconds or minutes, and completed ones hours.
function drawDelays(delays) {
  const { pen, width, height } = blankCanvas("delays"), nBins = 50, decades = 5, floor = height - 16;
  const bin = (seconds) => Math.min(Math.max(Math.floor((Math.log10(Math.max(seconds, 1)) / decades) * nBins), 0), nBins - 1);
  const counts = [delays.first, delays.final].map((values) => values.reduce((sums, v) => (sums[bin(v)]++, sums), Array(nBins).fill(0)));
  const most = Math.max(...counts.flat(), 1);
  counts.forEach((sums, series) => {
    pen.fillStyle = `${series ? COLOURS.trusted : COLOURS.preliminary}c0`;
    sums.forEach((count, index) => pen.fillRect((index * width) / nBins, floor, width / nBins - 1, (-count / most) * (floor - 14)));
  });
  pen.fillStyle = COLOURS.dim;
  pen.fillRect(0, floor, width, 1);
  pen.fillText(`tallest bar: ${most}`, 0, 10);
  pen.textAlign = "center";
  for (const seconds of [3, 10, 60, 300, 1200, 3600, 21600]) pen.fillText(duration(seconds), (Math.log10(seconds) / decades) * width, height - 2);
}

function eventRow(event) {
  const link = element("a", event.event_id), status = event.review ?? event.status;
  link.href = `/event/${encodeURIComponent(event.event_id)}`;
  const delay = event.first_written_s === null ? "" : duration(event.first_written_s - event.time);
  const cells = [utc(event.time), link, fixed(event.latitude, 3), fixed(event.longitude, 3), fixed(event.depth_km, 1), size(event),
    fixed(event.n_associated, 0), fixed(event.n_defining, 0), event.region, delay, fixed(event.probability, 2), element("span", status, `badge ${status}`)];
  const row = element("tr", "", event.status);
  row.append(...cells.map((cell, column) => element("td", cell, column === 8 ? "text" : "")));
  return row;
}

function showAlarm(text) {
  byId("alarm").hidden = !text;
  byId("alarm").textContent = text;
}

function showHealth(health) {
  byId("state").textContent = health.state;
  byId("state").className = `badge ${health.state}`;
  const counts = Object.entries(health.counts).filter(([, count]) => count).map(([kind, count]) => `${count.toLocaleString("en")} ${kind}`);
  byId("feed").textContent = [health.feed, ...counts, ...(health.unsent_alerts ? [`${health.unsent_alerts} alerts unsent`] : [])].join(" · ");
  byId("clock").textContent = health.clock_s === null ? "" : `${utc(health.clock_s)} UTC`;
  showAlarm(health.problem && `Feed stalled: ${health.problem}`);
  const oldestFirst = health.stations.toSorted((a, b) => (b.age_s ?? Infinity) - (a.age_s ?? Infinity));
  byId("stations").replaceChildren(...oldestFirst.map((s) => element("li", `${s.station} ${s.age_s === null ? "none" : duration(s.age_s)}`, s.is_late ? "late" : "")));
}

async function refresh() {
  const filters = new URLSearchParams([...new FormData(byId("filters"))].filter(([, value]) => value));
  try {
    ground ??= await (await fetch("/api/map")).json();
    const response = await fetch(`/api/board?${filters}`, { signal: AbortSignal.timeout(15000) });
    const board = await response.json();
    if (!response.ok) return showAlarm(String(board.detail));
    const standing = board.events.filter((event) => event.status !== "withdrawn" && event.review !== "rejected"), [latest] = standing;
    showHealth(board.health);
    byId("count").textContent = `${board.n_events.toLocaleString("en")} events` + (board.n_events > board.events.length ? `, the latest ${board.events.length} shown` : "");
    byId("events").replaceChildren(...board.events.map(eventRow));
    byId("latest").replaceChildren(...(latest ? [element("b", `${size(latest)} ${latest.region}`), `${utc(latest.time)} UTC, ${fixed(latest.depth_km, 0)} km deep, ${latest.status}`] : ["None yet"]));
    drawMap(standing);
    drawDelays(board.delays_s);
  } catch {
    showAlarm("No answer from seisml: what is shown is out of date");
  }
}

byId("filters").addEventListener("input", refresh);
byId("filters").addEventListener("submit", (submission) => submission.preventDefault());
(async function keepUp() {
  await refresh();
  setTimeout(keepUp, REFRESH_MS);
})();

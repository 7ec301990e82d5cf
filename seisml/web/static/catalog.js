// The catalog's page: filters, linked views and the table.
import { Views } from "./catalog_plots.js";
import { ask, badge, bodyRow, byId, counted, duration, element, eventAddress, fixed, headRow, scriptsLoaded, sizeText, utc } from "./common.js";
import { showAlarm, showFeed, showLatest } from "./feed.js";

const REFRESH_MS = 2000, STATIONS_MS = 30000, PAGE_ROWS = 100, MOST_QUEUED = 2000;
const COLUMNS = {
  "Origin time, UTC:": "time_s", Latitude: "latitude", Longitude: "longitude", "Depth, km": "depth_km", Magnitude: "magnitude", Picks: "n_associated",
  "RMS, s": "rms_s", "Gap, °": "gap_deg", Probability: "probability", "Region:": null, ...(byId("live") ? { Delay: "delay_s" } : {}), "Flags and state:": null,
};
const form = byId("filters"), remembered = JSON.parse(sessionStorage.getItem("catalog") ?? "{}");
let tab = remembered.tab ?? "events", order = remembered.order ?? null, nRows = PAGE_ROWS, events = null, listed = [], stamp = null, stations = [], stationsUntil = 0;
const [ground] = await Promise.all([ask("/api/ground"), scriptsLoaded]);
const views = new Views(ground, show, (index) => location.assign(eventAddress(events.event_id[index])));
views.boxes = remembered.boxes ?? {};

function unpack({ words, columns }) {
  const review = words.flags.map((flags) => (/\brejected\b/.test(flags) ? "rejected" : /\bconfirmed\b/.test(flags) ? "accepted" : "unreviewed"));
  columns.review = columns.flags.map((code) => review[code]);
  for (const [name, values] of Object.entries(words)) columns[name] = columns[name].map((code) => values[code]);
  const chosen = form.flag.value || remembered.filters?.flag, flags = [...new Set(words.flags.flatMap((each) => each.split(" ")))].filter(Boolean).sort();
  form.flag.replaceChildren(new Option("Any flags", ""), new Option("No flags", " "), ...flags.map((flag) => new Option(flag)));
  form.flag.value = flags.includes(chosen) || chosen === " " ? chosen : "";
  delete remembered.filters;
  return columns;
}

function filtered() {
  const given = Object.fromEntries(new FormData(form)), tests = [];
  const within = (column, low, high, read = Number) => {
    if (low) tests.push(((least) => (index) => column[index] !== null && column[index] >= least)(read(low)));
    if (high) tests.push(((most) => (index) => column[index] !== null && column[index] <= most)(read(high)));
  };
  within(events.time_s, given.start, given.end, (text) => Date.parse(`${text}Z`) / 1000);
  within(events.magnitude, given.min_magnitude, given.max_magnitude);
  within(events.probability, given.min_probability, given.max_probability);
  if (given.flag) tests.push((index) => (given.flag === " " ? !events.flags[index] : events.flags[index].split(" ").includes(given.flag)));
  if (given.review) tests.push((index) => events.review[index] === given.review);
  if (tab === "queue") tests.push((index) => events.priority[index] !== null);
  tests.push((index) => (events.status[index] === "screened") === (tab === "screened"));
  return [...events.time_s.keys()].filter((index) => tests.every((test) => test(index)));
}

function showRows() {
  const names = Object.keys(COLUMNS), head = headRow(names), { column, sign } = currentOrder();
  [...head.children].forEach((cell, at) => {
    if (!COLUMNS[names[at]]) return;
    cell.dataset.sort = COLUMNS[names[at]];
    if (cell.dataset.sort === column) cell.append(sign > 0 ? " ▲" : " ▼");
  });
  byId("head").replaceChildren(head);
  byId("events").replaceChildren(...listed.slice(0, nRows).map((index) => {
    const of = (name) => events[name][index], words = [...of("flags").split(" "), of("status")].filter((word) => word && word !== "completed");
    const cells = [
      element("a", utc(of("time_s"), 1), { href: eventAddress(of("event_id")) }), fixed(of("latitude"), 3), fixed(of("longitude"), 3), fixed(of("depth_km"), 1),
      sizeText(of("magnitude_type"), of("magnitude")), fixed(of("n_associated"), 0), fixed(of("rms_s"), 2), fixed(of("gap_deg"), 0), fixed(of("probability"), 2),
      of("region"), ...(byId("live") ? [of("delay_s") === null ? "" : duration(of("delay_s"))] : []), words.map(badge),
    ];
    return bodyRow(names, cells, `${of("status")} ${of("review")}`);
  }));
  byId("more").hidden = listed.length <= nRows;
}

const currentOrder = () => order ?? { column: tab === "queue" ? "priority" : "time_s", sign: -1 };

function showOther(text, names, rows) {
  byId("count").textContent = text;
  byId("head").replaceChildren(headRow(names));
  byId("events").replaceChildren(...rows.map((cells) => bodyRow(names, cells)));
  byId("more").hidden = true;
}

async function showLoud() {
  showOther("Looking…", [], []);
  const moments = await ask("/api/loud");
  if (tab !== "loud") return;
  const text = moments.length
    ? "Arrivals at two stations or more that belong to no event, the loudest first. Open one to make an event of it."
    : "No two stations have a loud arrival that belongs to no event. Arrivals need an SNR or an amplitude to be listed here.";
  const link = ({ time_s, stations }) => element("a", utc(time_s, 1), { href: `/new?${new URLSearchParams([["time_s", time_s], ...stations.slice(0, 12).map((name) => ["loud", name])])}` });
  showOther(text, ["First arrival, UTC:", "Times the usual", "Stations:"], moments.map((each) => [link(each), fixed(each.ratio, 0), each.stations.join(", ")]));
}

function showStations() {
  const headings = { n_arrivals: "Arrivals", n_associated: "In events", p_residual_s: "P late, s", s_residual_s: "S late, s", magnitude_residual: "Magnitude high" };
  const text = stations.length ? "Those with a problem come first. Residuals are medians. A clock's error is in clock_corrections.csv, which corrections= takes." : "This run has no station_health.csv. A new run writes one.";
  const rows = stations.toSorted((a, b) => Boolean(b.problem) - Boolean(a.problem)).map((row) => [row.station, row.problem, ...Object.keys(headings).map((name) => fixed(row[name], name.startsWith("n_") ? 0 : 2))]);
  showOther(text, ["Station:", "Problem:", ...Object.values(headings)], rows);
}

async function show() {
  const indexes = filtered(), { column, sign } = currentOrder(), values = events[column];
  listed = views.selected(indexes).toSorted((a, b) => (values[a] === null) - (values[b] === null) || sign * (values[a] - values[b]));
  for (const button of byId("tabs").children) button.classList.toggle("chosen", button.dataset.tab === tab);
  const isLong = tab === "loud" || tab === "stations", isRearranged = byId("catalog").classList.contains("long") !== isLong;
  byId("catalog").classList.toggle("long", isLong);
  if (tab === "loud") showLoud().catch((error) => showAlarm(error.message));
  else if (tab === "stations") showStations();
  else {
    const hint = Object.values(views.boxes).some(Boolean) ? "A double click in a plot clears its box." : "Drag a box in a plot to choose events; the wheel zooms.";
    const nRejected = listed.filter((index) => events.review[index] === "rejected").length;
    const count = `${counted(listed.length - nRejected, "event")}${nRejected ? `, and ${nRejected} rejected` : ""}. ${hint}`;
    byId("count").textContent = events.time_s.length ? count : `This run has no events${byId("live") ? " yet" : ". Its notes, in report.html and run.log, may say why"}.`;
    showRows();
  }
  sessionStorage.setItem("catalog", JSON.stringify({ tab, order, boxes: views.boxes, filters: Object.fromEntries(new FormData(form)) }));
  sessionStorage.setItem("queue", JSON.stringify(listed.slice(0, MOST_QUEUED).map((index) => events.event_id[index])));
  await views.show(indexes.filter((index) => events.status[index] !== "withdrawn"));
  if (isRearranged) for (const plot of document.querySelectorAll(".js-plotly-plot")) if (plot.clientWidth) Plotly.Plots.resize(plot);
  document.body.dataset.shown = listed.length;
}

function showCounts() {
  const all = [...events.status.keys()], troubled = stations.filter((row) => row.problem);
  const standing = all.filter((index) => !["withdrawn", "screened"].includes(events.status[index]) && events.review[index] !== "rejected");
  const counts = {
    events: standing.length, queue: events.priority.filter((value) => value !== null).length,
    screened: events.status.filter((status) => status === "screened").length, stations: troubled.length ? `${troubled.length} with a problem` : "",
  };
  for (const [name, count] of Object.entries(counts)) document.querySelector(`[data-tab=${name}] b`).textContent = count.toLocaleString("en");
  ground.troubled = new Set(troubled.map((row) => row.station));
  const named = troubled.slice(0, 3).map((row) => `${row.station}: ${row.problem}`).join(" · ");
  Object.assign(byId("problems"), { hidden: !troubled.length, textContent: named + (troubled.length > 3 ? ` · and ${troubled.length - 3} more` : "") });
  showLatest(events, standing);
}

async function refresh() {
  try {
    const status = await ask("/api/status");
    showFeed(status.health);
    if (status.stamp !== stamp) {
      const catalog = await ask("/api/catalog");
      views.catalog = events = unpack(catalog);
      stamp = catalog.stamp;
      showCounts();
      await show();
    }
    if (Date.now() < stationsUntil) return;
    stationsUntil = Date.now() + STATIONS_MS;
    const before = JSON.stringify(stations);
    stations = await ask("/api/stations");
    showCounts();
    if (JSON.stringify(stations) !== before && (ground.troubled.size || tab === "stations")) await show();
  } catch (error) {
    showAlarm(`${error.message}: what is shown may be out of date`);
  }
}

function choose(change) {
  change();
  nRows = PAGE_ROWS;
  if (events) show();
}

for (const [name, value] of Object.entries(remembered.filters ?? {})) form.elements[name].value = value;
form.addEventListener("input", () => choose(() => {}));
form.addEventListener("submit", (submission) => submission.preventDefault());
form.addEventListener("reset", () => setTimeout(() => choose(() => views.forget())));
byId("azimuth").addEventListener("input", () => choose(() => (views.forget("depth"), views.turn())));
byId("problems").addEventListener("click", () => choose(() => (tab = "stations")));
byId("more").addEventListener("click", () => ((nRows += 5 * PAGE_ROWS), showRows()));
for (const button of byId("tabs").children) button.addEventListener("click", () => choose(() => ([tab, order] = [button.dataset.tab, null])));
byId("head").addEventListener("click", ({ target: { dataset: { sort } } }) => {
  if (sort) choose(() => (order = { column: sort, sign: currentOrder().column === sort ? -currentOrder().sign : -1 }));
});
for (;;) {
  await refresh();
  await new Promise((resume) => setTimeout(resume, REFRESH_MS));
}

export const COLOURS = { P: "#4aa8ff", S: "#f2b134", good: "#3fbf7f", bad: "#ff5c57", line: "#263140", dim: "#8d9bab", ink: "#c9d4df" };
export const byId = (id) => document.getElementById(id);
export const fixed = (value, places) => (value == null ? "" : value.toFixed(places));
export const signed = (value, places) => (value == null ? "" : (value > 0 ? "+" : "") + value.toFixed(places));
export const utc = (seconds, places = 0) =>
  seconds == null ? "" : new Date(Math.round(seconds * 1000)).toISOString().slice(0, places ? 20 + places : 19).replace("T", " ");
export const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
export const sizeText = (type, magnitude) => (magnitude == null ? "" : `${type || "M"} ${magnitude.toFixed(1)}`);
export const eventAddress = (id) => `/event/${encodeURIComponent(id)}`;

// Plotly loads after the page's own script, which so hears the keys that are pressed meanwhile.
export const scriptsLoaded = new Promise((done) => addEventListener("DOMContentLoaded", done));

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${+(seconds / 60).toFixed(1)} min` : `${+(seconds / 3600).toFixed(1)} h`;
}

// Text enters the page only through here, or through plain() into a plot, and never as markup.
export function element(tag, content = [], properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...[content].flat());
  return node;
}
export const plain = (text) => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
export const badge = (word) => element("span", word.replace("type:", "").replaceAll("_", " "), { className: `badge ${word.replace(/\W/g, "")}` });

// A heading that ends in a colon is of words, which stand to the left.
export const headRow = (names) =>
  element("tr", names.map((name) => element("th", name.replace(/:$/, ""), { className: name.endsWith(":") ? "text" : "" })));
export const bodyRow = (names, cells, className = "") =>
  element("tr", cells.map((cell, column) => element("td", cell ?? "", { className: names[column].endsWith(":") ? "text" : "" })), { className });

export async function ask(path, body, token) {
  const headers = { "Content-Type": "application/json", ...(token ? { Authorization: `Bearer ${token}` } : {}) };
  const options = body === undefined ? {} : { method: "POST", headers, body: JSON.stringify(body) };
  let response;
  try {
    response = await fetch(path, { ...options, signal: AbortSignal.timeout(120000) });
  } catch {
    throw new Error("No answer from seisml");
  }
  const answer = await response.json().catch(() => ({ detail: "seisml failed; its terminal says why" }));
  if (!response.ok) throw Object.assign(new Error(String(answer.detail)), { status: response.status });
  return answer;
}

export const axis = (title, more = {}) => ({ title: { text: title, standoff: 3 }, gridcolor: COLOURS.line, zeroline: false, ...more });

export function draw(id, data, layout, config = {}) {
  const usual = {
    margin: { l: 48, r: 10, t: 24, b: 34 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { color: COLOURS.dim, size: 11, family: "system-ui, sans-serif" },
    modebar: { bgcolor: "rgba(0,0,0,0)", color: COLOURS.dim, activecolor: COLOURS.P },
    showlegend: false,
    hovermode: "closest",
  };
  return Plotly.react(id, data, { ...usual, ...layout }, { displaylogo: false, displayModeBar: false, responsive: true, showTips: false, ...config });
}

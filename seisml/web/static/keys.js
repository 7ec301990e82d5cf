// Every key of the event's page, from which its help is written too.
import { byId, element } from "./common.js";

const KEYS = [
  ["↑ ↓", "Choose a station", { ArrowUp: ["station", -1], ArrowDown: ["station", 1] }],
  [", .", "Choose a pick or arrival there", { ",": ["arrival", -1], ".": ["arrival", 1] }],
  ["← →", "Move the pick; with Shift, further", { ArrowLeft: ["nudge", -1], ArrowRight: ["nudge", 1] }],
  ["P S", "Pick at the pointer, or at the predicted time", { p: ["pickP"], s: ["pickS"] }],
  ["Enter", "Take the arrival into this event", { Enter: ["take"] }],
  ["L", "Relabel the pick", { l: ["relabel"] }],
  ["D", "Drop the pick", { d: ["drop"], Delete: ["drop"] }],
  ["W", "Give the pick weight, or none", { w: ["weigh"] }],
  ["R", "Relocate", { r: ["relocate"] }],
  ["Z", "Fix the depth", { z: ["focus", "fixed-depth"] }],
  ["A", "Accept, and save", { a: ["accept"] }],
  ["X", "Reject, and save", { x: ["reject"] }],
  ["V", "Save", { v: ["save"] }],
  ["U", "Undo an edit, or else the last save", { u: ["undo"] }],
  ["T", "Set the type", { t: ["focus", "type"] }],
  ["O", "Comment", { o: ["focus", "comment"] }],
  ["G", "Choose an event to merge, and press Enter", { g: ["focus", "merge"] }],
  ["Space", "Mark the arrival for a new event", { " ": ["markArrival"] }],
  ["E", "New event from the marked arrivals", { e: ["newEvent"] }],
  ["N B", "Next event of the list, and back", { n: ["next"], b: ["back"] }],
  ["+ -", "Zoom", { "+": ["zoom", 0.5], "=": ["zoom", 0.5], "-": ["zoom", 2] }],
  ["[ ]", "Pan", { "[": ["pan", -0.3], "]": ["pan", 0.3] }],
  ["K J", "Magnify the traces, and less", { k: ["amplify", 2], j: ["amplify", 0.5] }],
  ["0", "Reset the view", { 0: ["resetView"] }],
  ["F", "Next filter", { f: ["filter"] }],
  ["C", "Next component in the list", { c: ["component"] }],
  ["I", "Align on P", { i: ["align"] }],
  ["M", "All stations", { m: ["allStations"] }],
  ["Q", "The catalog", { q: ["catalog"] }],
  ["?", "This help", { "?": ["help"] }],
];
const ONCE = ["accept", "reject", "save", "undo", "next", "back"]; // a held key does not repeat these
const BOUND = Object.assign({}, ...KEYS.map(([, , bound]) => bound));

export function bindKeys(act) {
  byId("keys").querySelector("dl").replaceChildren(...KEYS.flatMap(([keys, meaning]) => [element("dt", keys), element("dd", meaning)]));
  addEventListener("submit", (submission) => submission.preventDefault());
  // A field gives the keys back once the pointer has chosen in it, or has gone on to the traces.
  let isByPointer = false;
  addEventListener("pointerdown", ({ target }) => ((isByPointer = true), target.closest(".traces, .plot") && document.activeElement.blur()), true);
  addEventListener("change", ({ target }) => (target.matches("#view select, #picks select, [type=checkbox]") || (isByPointer && target.id === "type")) && target.blur());
  addEventListener("keydown", (press) => {
    isByPointer = false;
    if (press.target.matches("input, select")) return ["Enter", "Escape"].includes(press.key) && press.target.blur();
    const [name, value] = BOUND[press.key] ?? BOUND[press.key.toLowerCase()] ?? [];
    if (!name || press.ctrlKey || press.metaKey || press.altKey || byId("keys").open) return;
    if (press.target.matches("button, a") && ["Enter", " "].includes(press.key)) return;
    press.preventDefault();
    if (press.repeat && ONCE.includes(name)) return;
    act(name, name === "nudge" && press.shiftKey ? 10 * value : value, press.key === " " ? "Space" : press.key.length > 1 ? press.key : press.key.toUpperCase());
  });
}

// Rows of waveforms in one plot, under marks that can be chosen and dragged.
import { COLOURS, ask, byId, draw, element } from "./common.js";

const LEFT = 84, RIGHT = 8, TOP = 18, SETTLE_MS = 150;

export class Traces {
  // A row has a station, a component, a label, and zero_s, the time from which its axis counts.
  rows = [];
  range = [0, 1];
  gain = 1;
  spot = null; // gives the station and time under the pointer, in the rows that are shown when it is called
  #loaded = [];
  #asked = 0;
  #timer = null;
  #isListening = false;
  #drag = null;

  // Of the desk it asks filter(), marks(station), and the chosen station; it calls choose, move and fail.
  constructor(id, rowHeight, desk) {
    Object.assign(this, { box: byId(id), rowHeight, desk, plot: element("div"), layer: element("div", [], { className: "marks" }) });
    this.box.append(this.plot, this.layer);
    this.box.addEventListener("pointermove", (pointer) => (this.#drag ? this.#dragTo(pointer) : (this.spot = () => this.#at(pointer))));
    this.box.addEventListener("pointerleave", () => (this.spot = null));
    this.box.addEventListener("pointerup", () => this.#drop());
    this.plot.addEventListener("pointerdown", (pointer) => this.rows.length && desk.choose(this.#at(pointer).station));
    this.box.addEventListener("wheel", (wheel) => {
      if (!wheel.ctrlKey && id !== "close") return; // the list scrolls
      wheel.preventDefault();
      this.zoom(wheel.deltaY > 0 ? 1.25 : 0.8, this.#at(wheel).offset_s);
    }, { passive: false });
    this.box.parentElement.addEventListener("scroll", ({ target }) => this.box.style.setProperty("--scrolled", `${target.scrollTop}px`));
    new ResizeObserver(() => this.rows.length && this.#width !== this.drawnWidth && this.#draw()).observe(this.box);
  }

  get #width() {
    return Math.max(this.box.clientWidth - LEFT - RIGHT, 10);
  }

  #pixel(offset_s) {
    return LEFT + ((offset_s - this.range[0]) / (this.range[1] - this.range[0])) * this.#width;
  }

  #at({ clientX, clientY }) {
    const { left, top } = this.box.getBoundingClientRect();
    const row = this.rows[Math.min(Math.max(Math.floor((clientY - top - TOP) / this.rowHeight), 0), this.rows.length - 1)];
    const offset_s = this.range[0] + ((clientX - left - LEFT) / this.#width) * (this.range[1] - this.range[0]);
    return { station: row?.station, offset_s, time_s: row?.zero_s + offset_s };
  }

  get pixel_s() {
    return (this.range[1] - this.range[0]) / this.#width;
  }

  show(rows, range = this.range) {
    if (rows[0]?.zero_s !== this.rows[0]?.zero_s) this.#loaded = [];
    Object.assign(this, { rows, range });
    this.#draw();
    return this.#load();
  }

  zoom(factor, about_s = (this.range[0] + this.range[1]) / 2) {
    const length_s = factor * (this.range[1] - this.range[0]);
    if (length_s > 0.02 && length_s < 7200) this.#moved(this.range.map((end_s) => about_s + factor * (end_s - about_s)));
  }

  pan(share) {
    this.#moved(this.range.map((end_s) => end_s + share * (this.range[1] - this.range[0])));
  }

  amplify(factor) {
    this.gain = Math.max(this.gain * factor, 1);
    this.#draw();
  }

  #moved(range) {
    this.range = range;
    this.#draw();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#load(), SETTLE_MS);
  }

  async #load() {
    const asked = ++this.#asked;
    const windows = this.rows.map((row) => ({ station: row.station, start_s: row.zero_s + this.range[0], end_s: row.zero_s + this.range[1], components: [row.component] }));
    if (!this.desk.hasWaveforms()) return;
    try {
      const answer = await ask("/api/traces", { windows: windows.slice(0, 400), ...this.desk.filter(), n_pixels: Math.min(Math.round(this.#width), 4000) });
      if (asked !== this.#asked) return;
      this.#loaded = answer.map(([line], row) => ({ ...windows[row], line }));
      this.desk.fail(null);
      await this.#draw();
    } catch (error) {
      if (asked === this.#asked) this.desk.fail(error);
    }
  }

  #lineOf(row) {
    const loaded = this.#loaded.find((each) => each.station === row.station && each.components[0] === row.component);
    return loaded?.line && (!row.isExact || loaded.line.component === row.component) ? loaded : null;
  }

  async #draw() {
    const x = [], y = [];
    this.rows.forEach((row, level) => {
      const loaded = this.#lineOf(row);
      loaded?.line.ms.forEach((ms, at) => {
        x.push(ms === null ? null : loaded.start_s - row.zero_s + ms / 1000);
        y.push(ms === null ? null : level - 0.47 * Math.min(Math.max((this.gain * loaded.line.y[at]) / 1000, -1), 1));
      });
    });
    this.drawnWidth = this.#width;
    this.mark();
    await draw(this.plot, [{ x, y, mode: "lines", line: { color: COLOURS.ink, width: 0.7, simplify: false }, hoverinfo: "skip" }], {
      width: this.#width + LEFT + RIGHT, height: TOP + Math.max(this.rowHeight * this.rows.length, 10), margin: { l: LEFT, r: RIGHT, t: TOP, b: 0, autoexpand: false },
      dragmode: "pan", hovermode: false,
      xaxis: { range: [...this.range], side: "top", gridcolor: COLOURS.line, zeroline: false, ticksuffix: " s" },
      yaxis: { range: [this.rows.length - 0.5, -0.5], visible: false, fixedrange: true },
    }, { responsive: false, doubleClick: false });
    if (this.#isListening) return;
    this.#isListening = true;
    const rangeOf = (change) => [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    this.plot.on("plotly_relayouting", (change) => "xaxis.range[0]" in change && ((this.range = rangeOf(change)), this.mark()));
    this.plot.on("plotly_relayout", (change) => "xaxis.range[0]" in change && setTimeout(() => this.#moved(rangeOf(change))));
  }

  mark() {
    if (this.#drag) return;
    const nodes = [], place = (node, style) => (Object.assign(node.style, style), nodes.push(node));
    this.rows.forEach((row, level) => {
      const top = `${TOP + level * this.rowHeight}px`, isChosen = !row.isExact && row.station === this.desk.station();
      const text = [row.label, this.#lineOf(row)?.line.channel].filter(Boolean).join(" ");
      const label = element("div", text, { className: `row ${isChosen ? "chosen" : ""}`, onclick: () => this.desk.choose(row.station) });
      place(label, { top, height: `${this.rowHeight}px`, width: `${LEFT}px` });
      if (this.rows[level - 1]?.station === row.station) return;
      const height = `${this.rowHeight * this.rows.filter((other) => other.station === row.station).length - 2}px`;
      for (const mark of this.desk.marks(row.station)) {
        const left = this.#pixel(mark.time_s - row.zero_s);
        if (left < LEFT || left > LEFT + this.#width) continue;
        const node = element("div", mark.label, { className: `mark ${mark.className}`, title: mark.title ?? "" });
        Object.assign(node.dataset, { station: row.station, phase: mark.label });
        node.onpointerdown = (pointer) => this.#grab(pointer, node, row, mark);
        place(node, { top, height, left: `${left}px` });
      }
    });
    this.layer.replaceChildren(...nodes);
  }

  #grab(pointer, node, row, mark) {
    this.box.setPointerCapture(pointer.pointerId);
    this.#drag = { node, row, mark, fromX: pointer.clientX, moved_s: 0 };
  }

  #dragTo({ clientX }) {
    const drag = this.#drag;
    if (!drag.mark.isPick || (!drag.moved_s && Math.abs(clientX - drag.fromX) < 2)) return;
    drag.moved_s = (clientX - drag.fromX) * this.pixel_s;
    drag.node.style.left = `${this.#pixel(drag.mark.time_s + drag.moved_s - drag.row.zero_s)}px`;
  }

  #drop() {
    const drag = this.#drag;
    this.#drag = null;
    if (!drag) return;
    this.desk.choose(drag.row.station, drag.mark.item);
    if (drag.moved_s) this.desk.move(drag.mark.time_s + drag.moved_s);
  }

  reveal(station) {
    const top = TOP + this.rows.findIndex((row) => row.station === station) * this.rowHeight, frame = this.box.parentElement;
    frame.scrollTop = Math.min(Math.max(frame.scrollTop, top + this.rowHeight - frame.clientHeight), top - TOP);
  }
}

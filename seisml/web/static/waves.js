// The chosen station's three components, over the list of all stations.
import { byId, fixed, signed } from "./common.js";
import { waveOf } from "./panels.js";
import { Traces } from "./traces.js";

const FEWEST_STATIONS = 12, NEARER_UNPICKED = 12;
const BANDS_HZ = [["", ""], [1, ""], [2, 15], [8, 30], [0.8, 4.5], [0.05, 1]];
const form = byId("view");

export class Waves {
  #hasOrigin = false;

  constructor(desk, { choose, move, fail }) {
    const corner = (input) => (Number(input.value) > 0 ? Number(input.value) : null);
    const needs = {
      choose, move, fail, marks: (station) => this.#marks(station), station: () => desk.station, hasWaveforms: () => desk.page.with_waveforms.length > 0,
      filter: () => ({ low_hz: corner(form.low_hz), high_hz: corner(form.high_hz) }),
    };
    Object.assign(this, { desk, choose, close: new Traces("close", 52, needs), list: new Traces("section", 34, needs) });
    form.addEventListener("change", ({ target }) => this.#changed(target));
    const remembered = JSON.parse(sessionStorage.getItem("filter") ?? '[1, ""]');
    [form.low_hz.value, form.high_hz.value] = remembered;
  }

  #changed(input) {
    sessionStorage.setItem("filter", JSON.stringify([form.low_hz.value, form.high_hz.value]));
    this.list.show(this.#rows(), input === form.on_p ? this.#wholeRange() : undefined);
    this.close.show(this.close.rows);
  }

  get spot() {
    return this.close.spot ?? this.list.spot;
  }

  get pixel_s() {
    return this.close.pixel_s;
  }

  get middle_s() {
    return this.zero_s + (this.close.range[0] + this.close.range[1]) / 2;
  }

  #about(station) {
    return this.desk.solution.stations.find((each) => each.name === station);
  }

  due(station) {
    const times_s = this.#about(station)?.due_s ?? [];
    return this.desk.page.phases.map((phase, at) => ({ ...phase, time_s: times_s[at] })).filter((each) => each.time_s != null).sort((a, b) => a.time_s - b.time_s);
  }

  // From the first P to the first S that is predicted, and over every pick.
  #span_s(station) {
    const firsts = ["P", "S"].map((wave) => this.due(station).find((each) => each.wave === wave)).filter(Boolean);
    const times_s = [...firsts, ...this.desk.picks.filter((pick) => pick.station === station)].map((each) => each.time_s);
    return times_s.length ? [Math.min(...times_s), Math.max(...times_s)] : [this.zero_s, this.zero_s + this.desk.page.length_s];
  }

  #stations() {
    const { solution, picks, page } = this.desk, picked = new Set(picks.map((pick) => pick.station));
    const recorded = new Set([...page.with_waveforms, ...page.arrivals.map((each) => each.station)]);
    const farthest_km = Math.max(0, ...solution.stations.filter((each) => picked.has(each.name)).map((each) => each.distance_km));
    const others = solution.stations.filter((each) => !picked.has(each.name) && (recorded.has(each.name) || !page.with_waveforms.length));
    const nNearer = others.filter((each) => each.distance_km < farthest_km).length;
    const extra = new Set(form.all.checked ? others : others.slice(0, Math.max(Math.min(nNearer, NEARER_UNPICKED) + 2, FEWEST_STATIONS - picked.size)));
    return solution.stations.filter((each) => picked.has(each.name) || extra.has(each) || each.name === this.desk.station);
  }

  #rows() {
    byId("axis").textContent = `Seconds after ${form.on_p.checked ? "each predicted P" : this.#hasOrigin ? "the origin" : "the first arrival"}`;
    return this.#stations().map(({ name, distance_km }) => ({
      station: name, component: Number(form.component.value), label: `${name}\n${fixed(distance_km, distance_km < 10 ? 1 : 0)} km`,
      zero_s: (form.on_p.checked && this.due(name)[0]?.time_s) || this.zero_s,
    }));
  }

  #padded(first_s, last_s, zero_s) {
    const length_s = Math.max(last_s - first_s, this.desk.page.length_s / 15);
    return [first_s - 0.3 * length_s - zero_s, first_s + 1.6 * length_s - zero_s];
  }

  #wholeRange() {
    const picked = new Set(this.desk.picks.map((pick) => pick.station)), rows = this.#rows();
    const spans_s = rows.filter((row) => !picked.size || picked.has(row.station)).map((row) => this.#span_s(row.station).map((time_s) => time_s - row.zero_s));
    const first_s = Math.min(...spans_s.map(([first]) => first)), length_s = Math.max(Math.max(...spans_s.map(([, last]) => last)) - first_s, this.desk.page.length_s / 15);
    return [first_s - 0.12 * length_s, first_s + 1.25 * length_s];
  }

  start() {
    const { page, picks, start_s } = this.desk;
    this.#hasOrigin = page.event?.depth_km != null;
    this.zero_s = this.#hasOrigin ? page.event.time_s : Math.min(...picks.map((pick) => pick.time_s), page.event ? Infinity : start_s);
    if (!Number.isFinite(this.zero_s)) this.zero_s = page.event.time_s;
    const first = picks.toSorted((a, b) => a.time_s - b.time_s).find((pick) => this.#about(pick.station));
    this.desk.station = null;
    Object.assign(this.desk, { station: first?.station ?? this.#stations()[0]?.name, chosen: first ?? null });
    return Promise.all([this.list.show(this.#rows(), this.#wholeRange()), this.showStation()]);
  }

  showStation() {
    const { station } = this.desk, about = this.#about(station);
    byId("station").textContent = about ? `${station}, ${fixed(about.distance_km, 1)} km` : station;
    this.list.reveal(station);
    const rows = [0, 1, 2].map((component) => ({ station, component, isExact: true, zero_s: this.zero_s }));
    return this.close.show(rows, this.#padded(...this.#span_s(station), this.zero_s));
  }

  // The rows keep their order and their times, so that nothing jumps under the pointer after a small change.
  refresh() {
    const rows = this.#rows(), had = new Set(this.list.rows.map((row) => row.station));
    if (this.desk.picks.every((pick) => had.has(pick.station) || !this.#about(pick.station))) return this.mark();
    return this.list.show(rows);
  }

  mark() {
    this.close.mark();
    this.list.mark();
  }

  #items(station) {
    const { picks, page } = this.desk, own = picks.filter((pick) => pick.station === station);
    const isOwn = (arrival) => own.some((pick) => pick.arrival_id === arrival.arrival_id && Math.abs(pick.time_s - arrival.time_s) < 5e-4);
    return [...page.arrivals.filter((each) => each.station === station && !isOwn(each)), ...own];
  }

  #marks(station) {
    const { picks, chosen, marked, page } = this.desk;
    const due = this.due(station).map(({ name, wave, time_s }) => ({ time_s, label: page.phases.length > 2 ? name : "", className: `due ${wave}` }));
    return [...due, ...this.#items(station).map((item) => {
      const isPick = picks.includes(item), isHeld = item.event_id && item.event_id !== page.event?.event_id;
      const kind = isPick ? `pick ${waveOf(item.phase)} ${item.is_used && item.time_defining !== 0 ? "" : "unused"}` : isHeld ? "held" : "free";
      const title = isPick ? `${item.phase} ${signed(item.time_residual_s, 2)} s` : isHeld ? `In event ${item.event_id}` : "In no event; Enter takes it";
      return { item, isPick, title, time_s: item.time_s, label: item.phase, className: `${kind} ${item === chosen ? "chosen" : ""} ${marked.has(item) ? "marked" : ""}` };
    })];
  }

  get actions() {
    const desk = this.desk, under = () => (this.list.spot ? this.list : this.close);
    const toggle = (input) => ((input.checked = !input.checked), this.#changed(input));
    return {
      station: (step) => {
        const row = this.list.rows[this.list.rows.findIndex((each) => each.station === desk.station) + step];
        if (row) this.choose(row.station);
      },
      arrival: (step) => {
        const [from_s, to_s] = this.close.range.map((end_s) => this.zero_s + end_s);
        const items = this.#items(desk.station).filter((item) => desk.picks.includes(item) || (item.time_s > from_s && item.time_s < to_s)).sort((a, b) => a.time_s - b.time_s);
        if (items.length) this.choose(desk.station, items.at((Math.max(items.indexOf(desk.chosen), step > 0 ? -1 : 0) + step) % items.length));
      },
      zoom: (factor) => under().zoom(factor, under().spot?.().offset_s ?? (desk.chosen ? desk.chosen.time_s - this.zero_s : undefined)),
      pan: (share) => under().pan(share),
      amplify: (factor) => [this.close, this.list].forEach((traces) => traces.amplify(factor)),
      resetView: () => ((this.close.gain = this.list.gain = 1), this.list.show(this.#rows(), this.#wholeRange()), this.showStation()),
      filter: () => {
        const at = BANDS_HZ.findIndex(([low, high]) => `${low}` === form.low_hz.value && `${high}` === form.high_hz.value);
        [form.low_hz.value, form.high_hz.value] = BANDS_HZ[(at + 1) % BANDS_HZ.length];
        this.#changed();
      },
      component: () => ((form.component.selectedIndex = (form.component.selectedIndex + 1) % 3), this.#changed()),
      align: () => toggle(form.on_p),
      allStations: () => toggle(form.all),
    };
  }
}

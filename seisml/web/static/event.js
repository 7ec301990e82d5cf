// An event's page: its picks as a draft that is located at each change, and saved as a version.
import { ask, badge, byId, eventAddress, signed, sizeText, utc } from "./common.js";
import { bindKeys } from "./keys.js";
import * as panels from "./panels.js";
import { Waves } from "./waves.js";

const who = byId("who");
let id = byId("event").dataset.id || null, nLocated = 0, locating = Promise.resolve();
// page: what is saved. solution: the draft as it was last located. earlier: the drafts that undo goes back through.
const desk = { page: null, solution: null, picks: [], merged: [], earlier: [], marked: new Set(), station: null, chosen: null, why: null };
const waves = new Waves(desk, { choose, move, fail });

function say(text, isBad = false) {
  Object.assign(byId("message"), { textContent: text, className: isBad ? "bad" : "" });
}

function fail(error) {
  say(error.message, true);
}

const asPick = (row) => ({ ...row, located_id: row.arrival_id, is_used: row.time_weight !== 0 && !row.second_look });
const fixedDepth = () => (byId("fixed-depth").value === "" ? null : Number(byId("fixed-depth").value));
const isEdited = () => desk.earlier.length > 0;
const isNoted = () => byId("type").value !== (desk.page.event_type ?? "") || byId("comment").value !== (desk.page.comment ?? "");
const typed = () => ["type", "comment"].map((name) => byId(name).value);
const draft = () => ({
  event_id: id, fixed_depth_km: fixedDepth(),
  picks: desk.picks.map(({ station, phase, time_s, arrival_id, is_used }) => ({ station, phase: phase || "P", time_s, arrival_id, is_used })),
});

async function load(time_s, isFirst = false, keepsNotes = false) {
  const typedBefore = `${typed()}`;
  const page = await ask(id ? `/api/event/${encodeURIComponent(id)}` : `/api/moment?time_s=${time_s}`);
  document.title = `${id ?? "New event"} · seisml`;
  if (isFirst) desk.marked.clear();
  nLocated++;
  Object.assign(desk, { page, solution: { magnitudes: [], station_magnitudes: [], tensors: [], ...page }, merged: [], earlier: [], chosen: null, why: null });
  Object.assign(desk, { picks: (page.picks ?? []).map(asPick), start_s: time_s });
  if (!keepsNotes && `${typed()}` === typedBefore) showNotes();
  byId("fixed-depth").value = desk.fixed_km = page.event?.flags.includes("fixed_depth") ? page.event.depth_km : "";
  const others = page.neighbours.filter((other) => other.event_id !== id), from_s = page.event?.time_s ?? time_s;
  const label = (other) => `${signed(other.time_s - from_s, 1)} s, ${sizeText("", other.magnitude)} ${other.n_associated} picks ${other.flags}`;
  byId("merge").replaceChildren(new Option("Merge with (G)", ""), ...others.map((other) => new Option(label(other), other.event_id)));
  byId("merge").disabled = !others.length;
  panels.showVersions({ automatic: [], history: [], ...page });
  say(page.notes.join("; ") || (page.with_waveforms.length ? "" : "This run has no waveforms to show; serve takes waveforms=."));
  await Promise.all([isFirst ? waves.start() : waves.refresh(), showSolution()]);
  if (id) explain(ask(`/api/why/${encodeURIComponent(id)}`));
  document.body.dataset.ready = id ?? "new";
}

function showNotes() {
  byId("type").value = desk.page.event_type ?? "";
  byId("comment").value = desk.page.comment ?? "";
}

async function explain(asking) {
  const located = nLocated, why = await asking.catch(() => null);
  if (located !== nLocated) return;
  desk.why = why;
  panels.showWhy(why, desk.solution.event, isEdited() || desk.solution.event.flags.includes("manual"));
  showChoice();
}

function showSolution() {
  const { event } = desk.solution;
  byId("title").textContent = event ? `${sizeText(event.magnitude_type, event.magnitude)} ${event.region}` : `New event, ${utc(desk.start_s)} UTC`;
  panels.showOrigin(desk.solution);
  return Promise.all([panels.showPlace(desk.solution, desk.picks), panels.showSizes(desk.solution), showChoice()]);
}

function showChoice() {
  const words = [desk.page.status, ...(desk.solution.event?.flags.split(" ") ?? []), desk.merged.length ? "merging" : "", isEdited() || isNoted() ? "unsaved" : ""];
  byId("badges").replaceChildren(...[...new Set(words)].filter((word) => word && word !== "completed").map(badge));
  const choosePick = (index) => choose(desk.picks[index].station, desk.picks[index]);
  panels.showPicks(desk.picks, desk.chosen, phaseNames(), desk.why, { choose: choosePick, relabel });
  waves.mark();
  return panels.showResiduals(desk.picks, desk.chosen, choosePick);
}

function choose(station, item) {
  const isOther = station !== desk.station;
  if (!isOther && item === undefined) return;
  Object.assign(desk, { station, chosen: item ?? desk.picks.filter((pick) => pick.station === station).sort((a, b) => a.time_s - b.time_s)[0] ?? null });
  if (isOther) waves.showStation();
  showChoice();
}

function edit(change) {
  desk.earlier.push({ picks: structuredClone(desk.picks), merged: [...desk.merged], fixed_km: desk.fixed_km });
  change();
  desk.fixed_km = byId("fixed-depth").value;
  showChoice();
  locating = relocate();
}

async function relocate() {
  const located = ++nLocated, sent = draft(), picks = [...desk.picks], before = desk.page.event;
  try {
    const solution = await ask("/api/relocate", sent);
    if (located !== nLocated) return;
    solution.picks.forEach(({ arrival_id, distance_km, time_residual_s, time_defining, snr }, at) =>
      Object.assign(picks[at], { located_id: arrival_id, distance_km, time_residual_s, time_defining, snr }));
    desk.solution = solution;
    const moved = before?.depth_km == null ? "" : ` ${apartKm(before, solution.event).toFixed(2)} km from the saved place, and ${signed(solution.event.depth_km - before.depth_km, 2)} km down`;
    const merging = desk.merged.map((each) => `Saving merges ${each.event_id} into it.`);
    say([`Located${moved}. Its errors are those left after the stations' delays. Saving measures its size again.`, ...merging, ...solution.notes].join(" "), solution.notes.length > 0);
    waves.refresh();
    await showSolution();
    explain(ask("/api/why", sent));
  } catch (error) {
    if (located === nLocated) say(`Not located: ${error.message}`, Boolean(id));
  }
}

function apartKm(one, other) {
  const [a, b, across] = [one.latitude, other.latitude, other.longitude - one.longitude].map((degrees) => (degrees * Math.PI) / 180);
  return 2 * 6371 * Math.asin(Math.hypot(Math.sin((b - a) / 2), Math.sqrt(Math.cos(a) * Math.cos(b)) * Math.sin(across / 2)));
}

const phaseNames = () => {
  const names = desk.page.phases.map((phase) => phase.name);
  return names.includes("Pg") ? [...names, "Pn", "Sn", "Sg"] : names;
};
const chosenPick = () => (desk.picks.includes(desk.chosen) ? desk.chosen : void say("Choose a pick first: click it, or press , or ."));

function withPick(change) {
  const pick = chosenPick();
  if (pick) edit(() => change(pick));
}

function move(time_s) {
  withPick((pick) => Object.assign(pick, { time_s: Math.round(1000 * time_s) / 1000, is_used: true, second_look: 0 }));
}

function relabel(pick, phase) {
  edit(() => (pick.phase = phase));
}

// It takes the place of the station's pick of that name, or of that wave if the model has only one such phase.
function put(pick) {
  const isOnly = desk.page.phases.length <= 2, isRival = (other) => (isOnly ? panels.waveOf(other.phase) === panels.waveOf(pick.phase) : other.phase === pick.phase);
  desk.picks = [...desk.picks.filter((other) => other.station !== pick.station || !isRival(other)), pick];
  desk.chosen = pick;
}

const fromArrival = ({ station, phase, time_s, arrival_id, snr }) => ({ station, phase: panels.waveOf(phase), time_s, arrival_id, snr, is_used: true });

function addPick(wave) {
  const pointer = waves.pointer, station = pointer?.station ?? desk.station;
  const time_s = pointer?.time_s ?? waves.due(station).find((each) => each.wave === wave)?.time_s ?? waves.middle_s;
  choose(station);
  const same = desk.picks.filter((pick) => pick.station === station && panels.waveOf(pick.phase) === wave).sort((a, b) => Math.abs(a.time_s - time_s) - Math.abs(b.time_s - time_s))[0];
  // Among many phases, only a pick that lies near is the same one.
  const isMoved = same && (desk.page.phases.length <= 2 || Math.abs(same.time_s - time_s) < 20 * waves.pixel_s);
  const nearest = waves.due(station).filter((each) => each.wave === wave).sort((a, b) => Math.abs(a.time_s - time_s) - Math.abs(b.time_s - time_s))[0];
  edit(() => put({ station, phase: isMoved ? same.phase : nearest?.name ?? wave, time_s: Math.round(1000 * time_s) / 1000, arrival_id: isMoved ? same.arrival_id : null, is_used: true }));
}

async function merge(otherId) {
  const other = await ask(`/api/event/${encodeURIComponent(otherId)}`), name = (pick) => `${pick.station} ${pick.phase}`;
  if (desk.merged.some((each) => each.event_id === otherId)) return;
  edit(() => {
    const own = new Set(desk.picks.map(name));
    desk.picks.push(...other.picks.map(asPick).filter((pick) => !own.has(name(pick))));
    desk.merged.push({ event_id: otherId, version: other.version });
  });
}

// Keys that were pressed meanwhile wait for it, and the pointer does nothing.
async function whileBusy(text, work) {
  say(text);
  byId("desk").inert = true;
  try {
    return await work();
  } finally {
    byId("desk").inert = false;
  }
}

// The other person's version is shown, and stays in the history if this one is then saved over it.
async function afterConflict() {
  const now = await ask(`/api/event/${encodeURIComponent(id)}`);
  if (now.version === desk.page.version) return "Your edits are still here.";
  panels.showVersions(now);
  desk.page.version = now.version;
  return `Theirs is "${now.history.at(-1).action}". Press the key again to go on from it, or reload the page to see it.`;
}

async function write(path, body, done) {
  try {
    await whileBusy("Saving…", async () => {
      const answer = await ask(path, { event_id: id, version: desk.page.version ?? 0, author: who.author.value, ...body }, who.token.value.trim());
      if (answer.event_id !== id) history.replaceState(null, "", eventAddress((id = answer.event_id)));
      await load();
    });
    say(done);
  } catch (error) {
    if (error.status === 404 && path === "/api/undo") return location.assign("/");
    if (error.status === 401) who.token.focus();
    const advice = error.status === 401 ? "It is in the file review-token, in the run's folder." : error.status === 409 && id ? await afterConflict() : "";
    throw new Error(`Not saved: ${error.message}. ${advice}`);
  }
}

async function save(verdict) {
  await locating;
  if (!verdict && !isEdited() && !isNoted()) return say("Nothing has changed.");
  const body = { verdict, draft: isEdited() ? draft() : null, merged: desk.merged, event_type: byId("type").value, comment: byId("comment").value };
  const own = new Set(desk.picks.map((pick) => pick.located_id)), spared = ["", id, ...desk.merged.map((each) => each.event_id)];
  const givers = new Set(desk.page.arrivals.filter((each) => own.has(each.arrival_id) && !spared.includes(each.event_id)).map((each) => each.event_id));
  const taken = givers.size && verdict !== "rejected" ? ` It took picks from ${[...givers].join(", ")}.` : "";
  await write("/api/save", body, ({ confirmed: "Accepted.", rejected: "Rejected." }[verdict] ?? "Saved.") + taken);
}

async function undo() {
  if (isEdited()) {
    Object.assign(desk, desk.earlier.pop(), { chosen: null });
    byId("fixed-depth").value = desk.fixed_km;
    if (isEdited() || !id) return (locating = relocate()), void showChoice();
    return load(undefined, false, true);
  }
  if (isNoted()) return showNotes(), say("The type and the comment are as they were saved."), void showChoice();
  if (!desk.page.can_undo) return say("Nothing is left to undo.");
  await write("/api/undo", {}, "The last save is undone.");
}

async function go(step) {
  let queue = JSON.parse(sessionStorage.getItem("queue") ?? "[]");
  if (!queue.includes(id)) sessionStorage.setItem("queue", JSON.stringify((queue = [id, ...(await ask("/api/queue")).filter((each) => each !== id)])));
  const next = queue[queue.indexOf(id) + step];
  if (!next) return say(step > 0 ? "That was the last of the list." : "This is the first of the list.");
  if ((isEdited() || isNoted()) && !confirm("Leave this event without saving?")) return;
  // Within the page, which is far quicker than loading another.
  history.replaceState(null, "", eventAddress((id = next)));
  nLocated++;
  byId("why").replaceChildren();
  await whileBusy("", () => load(undefined, true)).catch(() => location.reload());
}

function newEvent() {
  if (!desk.marked.size) return say("Mark its arrivals first: choose each, and press Space.");
  const picks = [...desk.marked].map(fromArrival);
  sessionStorage.setItem("picks", JSON.stringify(picks));
  location.assign(`/new?time_s=${Math.min(...picks.map((pick) => pick.time_s))}`);
}

const actions = {
  ...waves.actions, newEvent, undo,
  accept: () => save("confirmed"), reject: () => save("rejected"), save: () => save(), relocate: () => edit(() => {}),
  next: () => go(1), back: () => go(-1), catalog: () => location.assign("/"), help: () => byId("keys").showModal(),
  pickP: () => addPick("P"), pickS: () => addPick("S"),
  nudge: (pixels) => chosenPick() && move(desk.chosen.time_s + Math.sign(pixels) * Math.max(Math.abs(pixels) * waves.pixel_s, 0.001)),
  drop: () => withPick((pick) => ([desk.picks, desk.chosen] = [desk.picks.filter((other) => other !== pick), null])),
  weigh: () => withPick((pick) => (pick.is_used = !pick.is_used)),
  relabel: () => withPick((pick) => (pick.phase = phaseNames()[(phaseNames().indexOf(pick.phase) + 1) % phaseNames().length])),
  take: () => desk.chosen && !desk.picks.includes(desk.chosen) && edit(() => put(fromArrival(desk.chosen))),
  markArrival: () => desk.chosen && (desk.marked.delete(desk.chosen) || desk.marked.add(desk.chosen), waves.mark()),
  merge, fixDepth: () => (byId("fixed-depth").reportValidity() ? edit(() => {}) : (byId("fixed-depth").value = desk.fixed_km)),
};

// Keys act in the order in which they were pressed. After a failure, those that wait were meant for what did not happen.
let waiting = Promise.resolve(), nFailed = 0, nWaiting = 0;
addEventListener("beforeunload", (leaving) => nWaiting && leaving.preventDefault());
function act(name, value) {
  if (name === "focus") return byId(value).focus(); // at once, or what is typed next would be taken for keys
  const nFailedBefore = nFailed;
  nWaiting++;
  waiting = waiting.then(() => (nWaiting--, desk.page && nFailed === nFailedBefore && actions[name](value))).catch((error) => (nFailed++, fail(error)));
}
bindKeys(act);
for (const button of document.querySelectorAll("[data-do]")) button.addEventListener("click", () => (button.blur(), act(button.dataset.do)));
byId("fixed-depth").addEventListener("change", () => act("fixDepth"));
for (const name of ["type", "comment"]) byId(name).addEventListener("input", () => showChoice());
const mergeChosen = ({ target }) => byId("merge").value && (act("merge", byId("merge").value), target.closest("select").blur());
byId("merge").addEventListener("keydown", (key) => key.key === "Enter" && mergeChosen(key));
byId("merge").addEventListener("click", mergeChosen);
byId("merge").addEventListener("blur", ({ target }) => (target.value = ""));
for (const [name, store] of [["author", localStorage], ["token", sessionStorage]]) {
  who.elements[name].value = store.getItem(name) ?? "";
  who.elements[name].addEventListener("input", ({ target }) => store.setItem(name, target.value));
}
addEventListener("beforeunload", (leaving) => desk.page && (isEdited() || isNoted()) && leaving.preventDefault());

try {
  const asked = new URLSearchParams(location.search), loud = asked.getAll("loud");
  if (loud.length) byId("view").all.checked = true;
  await load(Number(asked.get("time_s")), true);
  if (loud.length) choose(loud[0]);
  const given = JSON.parse(sessionStorage.getItem("picks") ?? "[]");
  sessionStorage.removeItem("picks");
  if (!id && given.length) edit(() => given.forEach(put));
  else if (!id) say(`${loud.length ? `Loud at ${loud.join(", ")}. ` : ""}Choose an arrival and press Enter to take it, or press P or S over a trace. Three picks locate the event.`);
} catch (error) {
  fail(error);
}

// An event's page: its picks as a draft that is located at each change, and saved as a version.
import { ask, badge, byId, eventAddress, scriptsLoaded, signed, sizeText, utc } from "./common.js";
import { bindKeys } from "./keys.js";
import * as panels from "./panels.js";
import { pickName, rebased, rebasedPicks } from "./rebase.js";
import { Field, Steps } from "./steps.js";
import { Waves } from "./waves.js";

const who = byId("who");
let id = byId("event").dataset.id || null, nLocated = 0, locating = Promise.resolve(), traceError = null;
let attempt = null; // names the writes that have had no answer, so that the server knows them when they come again
// page: what is saved. solution: the draft as it was last located. earlier: the drafts that undo goes back through.
// theirVersion: the last one that someone else saved while this event was open. isRefused: a verdict is not saved yet.
const desk = {
  page: null, solution: null, picks: [], merged: [], earlier: [], type: "", comment: "", fixed_km: "",
  marked: new Set(), station: null, chosen: null, why: null, theirVersion: 0, isRefused: false,
};
const waves = new Waves(desk, { choose, move, fail: showTraceError });
const steps = new Steps((error, skipped) => say(error.message + (skipped.length ? ` These keys were not acted on: ${skipped.join(" ")}` : ""), true));

function say(text, isBad = false) {
  Object.assign(byId("message"), { textContent: text, className: isBad ? "bad" : "" });
}

// With null, the traces have loaded after all.
function showTraceError(error) {
  if (error) say(error.message, true);
  else if (byId("message").textContent === traceError?.message) say("");
  traceError = error;
}

const asPick = (row) => ({ ...row, located_id: row.arrival_id, is_used: row.time_weight !== 0 && !row.second_look });
const savedDraft = (page) => ({ picks: (page.picks ?? []).map(asPick), merged: [], fixed_km: page.event?.flags.includes("fixed_depth") ? page.event.depth_km : "" });
const savedNotes = (page) => ({ type: page.event_type ?? "", comment: page.comment ?? "" });
const isEdited = () => desk.earlier.length > 0;
const isNoted = () => Object.entries(savedNotes(desk.page)).some(([name, text]) => desk[name] !== text);
const isUnsaved = () => isEdited() || isNoted() || desk.isRefused;
const askEvent = (eventId) => ask(`/api/event/${encodeURIComponent(eventId)}`);
const unlessGone = (error) => (error.status === 404 ? null : Promise.reject(error));
const draft = () => ({
  event_id: id, fixed_depth_km: desk.fixed_km === "" ? null : desk.fixed_km,
  picks: desk.picks.map(({ station, phase, time_s, arrival_id, is_used }) => ({ station, phase: phase || "P", time_s, arrival_id, is_used })),
});

async function open(page, start_s) {
  [id, attempt] = [page.event?.event_id ?? null, null];
  if (id) history.replaceState(null, "", eventAddress(id));
  Object.assign(desk, { start_s, marked: new Set(), theirVersion: 0, isRefused: false }, savedNotes(page));
  byId("why").replaceChildren();
  await show(page, true);
}

async function openMoment(time_s, isReplacing = false) {
  const page = await ask(`/api/moment?time_s=${time_s}`);
  if (desk.page) history[isReplacing ? "replaceState" : "pushState"](null, "", `/new?time_s=${time_s}`);
  await open(page, time_s);
}

// The picks become those that are saved. The type and the comment stay as they are.
async function show(page, isFirst = false) {
  document.title = `${id ?? "New event"} · seisml`;
  nLocated++;
  Object.assign(desk, { page, solution: { magnitudes: [], station_magnitudes: [], tensors: [], ...page }, earlier: [], why: null }, savedDraft(page));
  chooseAgain();
  const others = page.neighbours.filter((other) => other.event_id !== id), from_s = page.event?.time_s ?? desk.start_s;
  const label = (other) => `${signed(other.time_s - from_s, 1)} s, ${sizeText("", other.magnitude)} ${other.n_associated} picks ${other.flags}`;
  byId("merge").replaceChildren(new Option(others.length ? "Merge with (G)" : "None to merge", ""), ...others.map((other) => new Option(label(other), other.event_id)));
  panels.showVersions({ automatic: [], history: [], ...page });
  say(page.notes.join("; ") || (page.with_waveforms.length ? "" : "This run has no waveforms to show; serve takes waveforms=."));
  await Promise.all([isFirst ? waves.start() : waves.refresh(), showSolution()]);
  if (id) explain(ask(`/api/why/${encodeURIComponent(id)}`));
  document.body.dataset.ready = id ?? "new";
}

// The picks have been replaced, and the next key is still meant for the one that was chosen.
function chooseAgain() {
  desk.chosen = (desk.chosen && desk.picks.find((pick) => pickName(pick) === pickName(desk.chosen))) ?? null;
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

function showState() {
  const words = [desk.page.status, ...(desk.solution.event?.flags.split(" ") ?? []), desk.merged.length ? "merging" : "", isUnsaved() ? "unsaved" : ""];
  byId("badges").replaceChildren(...[...new Set(words)].filter((word) => word && word !== "completed").map(badge));
  for (const field of fields) field.show();
}

function showChoice() {
  showState();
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
  showChoice();
  locating = relocate();
}

async function relocate(isQuiet = false) {
  const located = ++nLocated, sent = draft(), picks = [...desk.picks], before = desk.page.event;
  try {
    const solution = await ask("/api/relocate", sent);
    if (located !== nLocated) return;
    solution.picks.forEach(({ arrival_id, distance_km, time_residual_s, time_defining, snr }, at) =>
      Object.assign(picks[at], { located_id: arrival_id, distance_km, time_residual_s, time_defining, snr }));
    desk.solution = solution;
    const moved = before?.depth_km == null ? "" : ` ${apartKm(before, solution.event).toFixed(2)} km from the saved place, and ${signed(solution.event.depth_km - before.depth_km, 2)} km down`;
    const merging = desk.merged.map((each) => `Saving merges ${each.event_id} into it.`);
    if (!isQuiet) say([`Located${moved}. Its errors are those left after the stations' delays. Saving measures its size again.`, ...merging, ...solution.notes].join(" "), solution.notes.length > 0);
    waves.refresh();
    await showSolution();
    explain(ask("/api/why", sent));
  } catch (error) {
    if (located === nLocated && !isQuiet) say(`Not located: ${error.message}`, Boolean(id));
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

// Under its wrong name it may have been an outlier, so it is used again, unless the person has just said otherwise.
function relabel(pick, phase) {
  edit(() => Object.assign(pick, { phase, is_used: pick.is_used || !(pick.is_weighed || pick.second_look) }));
}

// It takes the place of the station's pick of that name, or of that wave if the model has only one such phase.
function put(pick) {
  const isOnly = desk.page.phases.length <= 2, isRival = (other) => (isOnly ? panels.waveOf(other.phase) === panels.waveOf(pick.phase) : other.phase === pick.phase);
  desk.picks = [...desk.picks.filter((other) => other.station !== pick.station || !isRival(other)), pick];
  desk.chosen = pick;
}

const fromArrival = ({ station, phase, time_s, arrival_id, snr }) => ({ station, phase: panels.waveOf(phase), time_s, arrival_id, snr, is_used: true });

function addPick(wave, spot) {
  const pointer = spot?.(), station = pointer?.station ?? desk.station;
  const time_s = pointer?.time_s ?? waves.due(station).find((each) => each.wave === wave)?.time_s ?? waves.middle_s;
  choose(station);
  const same = desk.picks.filter((pick) => pick.station === station && panels.waveOf(pick.phase) === wave).sort((a, b) => Math.abs(a.time_s - time_s) - Math.abs(b.time_s - time_s))[0];
  // Among many phases, only a pick that lies near is the same one.
  const isMoved = same && (desk.page.phases.length <= 2 || Math.abs(same.time_s - time_s) < 20 * waves.pixel_s);
  const nearest = waves.due(station).filter((each) => each.wave === wave).sort((a, b) => Math.abs(a.time_s - time_s) - Math.abs(b.time_s - time_s))[0];
  edit(() => put({ station, phase: isMoved ? same.phase : nearest?.name ?? wave, time_s: Math.round(1000 * time_s) / 1000, arrival_id: isMoved ? same.arrival_id : null, is_used: true }));
}

async function merge(otherId) {
  if (desk.merged.some((each) => each.event_id === otherId)) return;
  const other = await askEvent(otherId);
  edit(() => {
    const own = new Set(desk.picks.map(pickName));
    desk.picks.push(...other.picks.map(asPick).filter((pick) => !own.has(pickName(pick))));
    desk.merged.push({ event_id: otherId, version: other.version, page: other });
  });
}

function fixDepth(text) {
  const depth_km = text === "" ? "" : Number(text);
  if (depth_km !== desk.fixed_km) edit(() => (desk.fixed_km = depth_km));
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

// The draft is put on top of what others have saved since, of this event and of those that it merges.
async function afterConflict() {
  const [now, ...others] = await Promise.all([id ? askEvent(id) : desk.page, ...desk.merged.map((each) => askEvent(each.event_id).catch(unlessGone))]);
  const wasEdited = isEdited(), collisions = [], news = [], merged = [];
  const saved = (page) => `"${[page.history.at(-1).action, page.event_type, page.comment].filter(Boolean).join("; ")}"`;
  let { picks } = desk;
  for (const [at, each] of desk.merged.entries()) {
    const other = others[at]?.status === "merged" ? null : others[at];
    if (other) merged.push({ ...each, version: other.version, page: other });
    if (other?.version === each.version) continue;
    picks = rebasedPicks([savedDraft(each.page).picks, picks, savedDraft(other ?? {}).picks], []);
    news.push(other ? `${each.event_id} is now ${saved(other)}.` : `${each.event_id} has left the bulletin, and is no longer merged.`);
  }
  if (now.version !== desk.page.version) news.push(`Theirs is ${saved(now)}.`);
  if (!news.length) return "Your edits are still here.";

  const [base, theirs] = [desk.page, now].map((page) => ({ ...savedDraft(page), ...savedNotes(page) }));
  picks = rebasedPicks([base.picks, picks, theirs.picks], collisions);
  const [fixed_km, type, comment] = Object.entries({ fixed_km: "the fixed depth", type: "the type", comment: "the comment" })
    .map(([name, words]) => rebased(words, [base[name], desk[name], theirs[name]], collisions));
  const hasTheirs = theirs.comment === base.comment || comment.includes(theirs.comment);
  Object.assign(desk, { type, comment: hasTheirs ? comment : [theirs.comment, comment].filter(Boolean).join("; ") });
  if (now.version !== desk.page.version) desk.theirVersion = now.version;
  await show(now);
  if (wasEdited) {
    Object.assign(desk, { earlier: [savedDraft(now)], picks, merged, fixed_km });
    chooseAgain();
    showChoice();
    await (locating = relocate(true));
  }
  const both = collisions.length ? `You both changed ${collisions.join("; ")}. The page shows the rest of theirs with yours.` : "The page shows their changes with yours.";
  return `${news.join(" ")} ${both} Press the key again to save that.`;
}

// Returns the event's page as it then is, or null if the event is gone.
async function write(path, body) {
  attempt ??= crypto.getRandomValues(new Uint32Array(4)).join("_");
  const sent = { event_id: id, version: desk.page.version ?? 0, author: who.author.value, attempt, ...body };
  const answer = await ask(path, sent, who.token.value.trim());
  const page = await askEvent(answer.event_id).catch(unlessGone);
  if (page && page.version !== sent.version && !page.history.at(-1).request?.startsWith(`${attempt}:`)) desk.theirVersion = page.version;
  attempt = null;
  return page;
}

async function showWritten(page) {
  history.replaceState(null, "", eventAddress((id = page.event.event_id)));
  Object.assign(desk, savedNotes(page), { isRefused: false });
  await show(page);
}

async function refusal(error) {
  if (!error.status) return new Error(`${error.message}, so this may not be saved. Press the key again; nothing is done twice.`);
  if (error.status === 401 && !steps.hasWaiting) who.token.focus();
  const advice = error.status === 401 ? "It is in the file review-token, in the run's folder." : error.status === 409 ? await afterConflict() : "";
  return new Error(`Not saved: ${error.message}. ${advice}`);
}

async function save(verdict) {
  await locating;
  if (!verdict && !isEdited() && !isNoted()) return say("Nothing has changed.");
  const merged = desk.merged.map(({ event_id, version }) => ({ event_id, version }));
  const body = { verdict, draft: isEdited() ? draft() : null, merged, event_type: desk.type, comment: desk.comment };
  const own = new Set(desk.picks.map((pick) => pick.arrival_id)), spared = ["", id, ...merged.map((each) => each.event_id)];
  const givers = new Set(desk.page.arrivals.filter((each) => own.has(each.arrival_id) && !spared.includes(each.event_id)).map((each) => each.event_id));
  await whileBusy("Saving…", async () => {
    try {
      await showWritten(await write("/api/save", body));
    } catch (error) {
      desk.isRefused = true;
      showState();
      throw await refusal(error);
    }
  });
  const listed = new Set(desk.page.neighbours.map((other) => other.event_id));
  const taken = [...givers].map((giver) => ` It took picks from ${giver}${listed.has(giver) ? "" : ", which leaves the bulletin"}.`);
  say(({ confirmed: "Accepted.", rejected: "Rejected." }[verdict] ?? "Saved.") + (verdict === "rejected" ? "" : taken.join("")));
}

async function undo() {
  desk.isRefused = false;
  if (isEdited()) {
    Object.assign(desk, desk.earlier.pop());
    chooseAgain();
    if (isEdited() || !id) return (locating = relocate()), void showChoice();
    return show(desk.page);
  }
  if (isNoted()) return Object.assign(desk, savedNotes(desk.page)), say("The type and the comment are as they were saved."), showState();
  showState();
  const last = desk.page.history?.at(-1);
  if (last?.undoes_to != null && last.undoes_to < desk.theirVersion) {
    throw new Error(`Nothing of yours is left to undo. The last save is that of ${desk.page.history[last.undoes_to].author || "someone else"}; to undo it, reload the page.`);
  }
  if (!desk.page.can_undo && !(attempt && id)) return say("Nothing is left to undo.");
  const first_s = Math.min(...desk.picks.map((pick) => pick.time_s));
  await whileBusy("Saving…", async () => {
    const page = await write("/api/undo", {}).catch(async (error) => Promise.reject(await refusal(error)));
    await (page ? showWritten(page) : openMoment(first_s, true));
    say(page ? "The last save is undone." : "The last save is undone, so that event is gone. These are the arrivals of its time.");
  });
}

function confirmLeaving() {
  if (isUnsaved() && !confirm("Leave this event without saving?")) throw new Error("This event is not saved yet.");
}

// Within the page, which is far quicker than loading another, and loses no key.
async function go(step) {
  let queue = JSON.parse(sessionStorage.getItem("queue") ?? "[]");
  if (!queue.includes(id)) sessionStorage.setItem("queue", JSON.stringify((queue = [id, ...(await ask("/api/queue")).filter((each) => each !== id)])));
  const ahead = (step > 0 ? queue.slice(queue.indexOf(id) + 1) : queue.slice(0, queue.indexOf(id)).reverse()).filter(Boolean);
  if (ahead.length) confirmLeaving();
  await whileBusy("", async () => {
    for (const next of ahead) {
      const page = await askEvent(next).catch((error) => (error.status === 404 ? null : Promise.reject(new Error(`${next} is not opened: ${error.message}.`))));
      if (page && page.status !== "merged") return open(page);
    }
    throw new Error(step > 0 ? "That was the last of the list." : "This is the first of the list.");
  });
}

async function newEvent() {
  if (!desk.marked.size) throw new Error("Mark its arrivals first: choose each, and press Space.");
  const picks = [...desk.marked].map(fromArrival);
  confirmLeaving();
  await whileBusy("", () => openMoment(Math.min(...picks.map((pick) => pick.time_s))));
  edit(() => picks.forEach(put));
}

async function start() {
  const asked = new URLSearchParams(location.search), loud = asked.getAll("loud");
  await scriptsLoaded;
  if (id) return open(await askEvent(id));
  if (loud.length) byId("view").all.checked = true;
  await openMoment(Number(asked.get("time_s")));
  if (loud.length) choose(loud[0]);
  say(`${loud.length ? `Loud at ${loud.join(", ")}. ` : ""}Choose an arrival and press Enter to take it, or press P or S over a trace. Three picks locate the event.`);
}

const actions = {
  ...waves.actions, newEvent, undo,
  accept: () => save("confirmed"), reject: () => save("rejected"), save: () => save(), relocate: () => edit(() => {}),
  next: () => go(1), back: () => go(-1), catalog: () => location.assign("/"), help: () => byId("keys").showModal(),
  pickP: (_, spot) => addPick("P", spot), pickS: (_, spot) => addPick("S", spot),
  nudge: (pixels) => chosenPick() && move(desk.chosen.time_s + Math.sign(pixels) * Math.max(Math.abs(pixels) * waves.pixel_s, 0.001)),
  drop: () => withPick((pick) => ([desk.picks, desk.chosen] = [desk.picks.filter((other) => other !== pick), null])),
  weigh: () => withPick((pick) => Object.assign(pick, { is_used: !pick.is_used, is_weighed: true })),
  relabel: () => chosenPick() && relabel(desk.chosen, phaseNames()[(phaseNames().indexOf(desk.chosen.phase) + 1) % phaseNames().length]),
  take: () => desk.chosen && !desk.picks.includes(desk.chosen) && edit(() => put(fromArrival(desk.chosen))),
  markArrival: () => desk.chosen && (desk.marked.delete(desk.chosen) || desk.marked.add(desk.chosen), waves.mark()),
};

function act(name, value, label) {
  if (name === "focus") return byId(value).focus();
  const { spot } = waves; // where the pointer is now, which may be elsewhere by the step's turn
  steps.add({ label: () => label, leaves: ["next", "back", "newEvent"].includes(name), work: () => desk.page && actions[name](value, spot) });
}

const note = (name) => ({ get: () => desk[name], change: (text) => desk.page && ((desk[name] = text), showState()) });
const count = (keys, name) => keys.filter((key) => key === name).length;
let mergeChoice = "";
const fields = [
  new Field(byId("type"), "T", steps, note("type")),
  new Field(byId("comment"), "O", steps, {
    ...note("comment"),
    get: () => desk.comment.replaceAll("\n", " "), // the field would drop a line break, and so join two words
    join: (text, { value }) => [text, value].filter(Boolean).join(" "),
  }),
  new Field(byId("fixed-depth"), "Z", steps, { get: () => desk.fixed_km, commit: fixDepth }),
  new Field(byId("merge"), "G", steps, {
    get: () => mergeChoice, change: (otherId) => (mergeChoice = otherId),
    join: (_, { keys, value }) => keys.at(-1) === "Click" ? value : [...byId("merge").options].slice(0, 1 + Math.max(count(keys, "ArrowDown") - count(keys, "ArrowUp"), 0)).at(-1).value,
    commit: (otherId, { keys }) => ((mergeChoice = byId("merge").value = ""), otherId && ["Enter", "Click"].includes(keys.at(-1)) && merge(otherId)),
  }),
];
byId("merge").addEventListener("click", ({ currentTarget: list }) => list.value && list.blur());

bindKeys(act);
for (const button of document.querySelectorAll("[data-do]")) button.addEventListener("click", () => (button.blur(), act(button.dataset.do, undefined, button.firstChild.textContent.trim())));
for (const [name, store] of [["author", localStorage], ["token", sessionStorage]]) {
  who.elements[name].value = store.getItem(name) ?? "";
  who.elements[name].addEventListener("input", ({ target }) => store.setItem(name, target.value));
}
addEventListener("beforeunload", (leaving) => (steps.hasWaiting || (desk.page && isUnsaved())) && leaving.preventDefault());
addEventListener("popstate", () => location.reload());
steps.add({ work: start });

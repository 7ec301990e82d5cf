// Three-way merges of a draft with what someone else has saved since it was begun.
import { utc } from "./common.js";

export const pickName = (pick) => `${pick.station} ${pick.phase}`;
const described = (picks) => picks.map((pick) => `at ${utc(pick.time_s, 3).slice(11)}${pick.is_used ? "" : ", not used"}`).sort().join(" and ") || "dropped";

// Where both have changed a value differently, mine stays, and theirs is described in collisions.
export function rebased(name, [base, mine, theirs], collisions, describe = (value) => `"${value}"`) {
  const [before, own, other] = [base, mine, theirs].map(describe);
  if (other === before) return mine;
  if (own === before || own === other) return theirs;
  collisions.push(`${name} (theirs ${other}, yours ${own})`);
  return mine;
}

export function rebasedPicks(versions, collisions) {
  const names = new Set(versions.flat().map(pickName));
  return [...names].flatMap((name) => rebased(name, versions.map((picks) => picks.filter((pick) => pickName(pick) === name)), collisions, described));
}

// The table of controls, applied: what a value may be, and what the caller's choice lets through.

import { CONTROLS } from "./facts.js";

const LEVELS = ["audio", "pictures", "video"];

/** A command that is not carried out, with the status of its result. */
export class Refusal extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

export const covers = (sharing, needed) => LEVELS.indexOf(sharing) >= LEVELS.indexOf(needed);

export const usesCamera = (what, hasMotion) =>
  what === "pulse" || what === "pressure" || (what === "breathing" && !hasMotion);

export const usesSound = (what) => what === "heart_sounds" || what === "pressure";

/** Android and iOS give no microphone to a page during a phone call; pressure goes on without. */
export const needsSound = (what) => what === "heart_sounds";

export function check(name, value) {
  if (!Object.hasOwn(CONTROLS, name)) throw new Refusal("unsupported", "there is no such control");
  const { kind, options, low, high } = CONTROLS[name];
  const fits = {
    Switch: typeof value === "boolean",
    Choice: options?.includes(value),
    Range: typeof value === "number" && low <= value && value <= high,
    Action: value === null,
  };
  if (!fits[kind]) throw new Refusal("invalid", `${name} cannot take that value`);
}

/** Switching off shares nothing. A caller who has stopped sharing allows nothing else. */
export function isAllowed(name, value, sharing, hasMotion) {
  if (value === false || value === "off" || name === "microphone") return true;
  const isFree = name === "measure" && !usesCamera(value, hasMotion);
  return covers(sharing, isFree ? "audio" : CONTROLS[name].needs);
}

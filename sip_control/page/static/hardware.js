// The controls that a camera can do itself, through its track's constraints.

import { CONTROLS } from "./facts.js";
import { NEUTRAL } from "./look.js";

const SETTINGS = ["brightness", "contrast", "saturation", "sharpness"];
const FOCUS_MS = 1500;

const isRange = (range) => range?.max > range?.min;
const within = (value, { min, max }) => Math.min(max, Math.max(min, value));

export class Hardware {
  #track;
  #can;
  #found;
  #applied = {};

  constructor(track) {
    this.#track = track;
    this.#can = track.getCapabilities?.() ?? {};
    this.#found = track.getSettings();
  }

  get hasTorch() {
    return [this.#can.torch].flat().includes(true);
  }

  get canFocus() {
    return ["single-shot", "continuous"].some((mode) => this.#can.focusMode?.includes(mode));
  }

  get isTorchOn() {
    return this.#applied.torch === true;
  }

  /** Gives the look that is left for software: whatever the camera lacks, or did not in fact do. */
  async set(look, torch) {
    const rest = { ...look };
    if (this.hasTorch) await this.#apply("torch", torch, false);
    if (isRange(this.#can.zoom)) {
      const widest = within(1, this.#can.zoom); // Webcams count from 100, phones from 1 or less.
      const zoom = await this.#apply("zoom", within(widest * look.zoom, this.#can.zoom), widest);
      rest.zoom = Math.max(1, (look.zoom * widest) / zoom);
      if (rest.zoom < 1.03) rest.zoom = 1;
    }
    const bias = this.#can.exposureCompensation;
    if (isRange(bias) && bias.min < 0 && bias.max <= 8) {
      // Some count in units other than stops.
      rest.exposure -= await this.#apply("exposureCompensation", within(look.exposure, bias), 0);
      if (Math.abs(rest.exposure) < 0.25) rest.exposure = 0;
    }
    for (const name of SETTINGS.filter((name) => isRange(this.#can[name]) && name in this.#found)) {
      const wanted = this.#scaled(name, look[name]);
      const got = await this.#apply(name, wanted, this.#found[name]);
      if (got !== this.#found[name]) rest[name] = NEUTRAL[name];
    }
    return rest;
  }

  async focus() {
    const modes = this.#can.focusMode;
    const use = (focusMode) =>
      this.#track.applyConstraints({ advanced: [{ ...this.#applied, focusMode }] });
    const first = ["single-shot", "manual"].find((mode) => modes.includes(mode));
    if (first) await use(first);
    if (!modes.includes("continuous")) return;
    if (first === "single-shot") setTimeout(() => use("continuous").catch(() => {}), FOCUS_MS);
    else await use("continuous"); // Leaving it and coming back starts a new search.
  }

  /** The control's neutral is the setting that the camera came with. */
  #scaled(name, value) {
    const { low, high, initial } = CONTROLS[name];
    const [{ min, max }, usual] = [this.#can[name], this.#found[name]];
    if (value >= initial) return usual + ((max - usual) * (value - initial)) / (high - initial);
    return usual - ((usual - min) * (initial - value)) / (initial - low);
  }

  /** Gives what the camera then has. A browser ignores an advanced constraint that it cannot meet. */
  async #apply(name, wanted, untouched) {
    const { step, min } = this.#can[name];
    if (step && wanted !== untouched)
      wanted = within(min + step * Math.round((wanted - min) / step), this.#can[name]);
    const before = this.#applied[name] ?? untouched;
    if (wanted === before) return before;
    try {
      await this.#track.applyConstraints({ advanced: [{ ...this.#applied, [name]: wanted }] });
    } catch {
      return before;
    }
    return (this.#applied[name] = this.#track.getSettings()[name] ?? wanted);
  }
}

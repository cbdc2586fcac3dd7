// The controls that a camera can do itself, through its track's constraints.

import { CONTROLS } from "./facts.js";
import { NEUTRAL } from "./look.js";

const SETTINGS = ["brightness", "contrast", "saturation", "sharpness"];
const FOCUS_MS = 1500;
/** On iOS 18.0 to 18.3, a track's settings lag behind its torch (WebKit bug 280970). */
const IS_TORCH_STALE = /(OS 18_|Version\/18\.)[0-3](?!\d)/.test(navigator.userAgent);

const isRange = (range) => range?.max > range?.min;
const within = (value, { min, max }) => Math.min(max, Math.max(min, value));

export class Hardware {
  #track;
  #can;
  #found;
  #size;
  #applied = {};

  /** `size` holds the constraints that the track was opened with. */
  constructor(track, size) {
    this.#track = track;
    this.#size = size;
    this.#can = track.getCapabilities?.() ?? {};
    this.#found = track.getSettings();
  }

  get hasTorch() {
    return [this.#can.torch].flat().includes(true);
  }

  get canFocus() {
    return ["single-shot", "continuous"].some((mode) => this.#can.focusMode?.includes(mode));
  }

  /** A phone puts its torch out by itself when it is hot, or when the camera is interrupted. */
  get isTorchOn() {
    return this.#applied.torch === true && !this.#track.muted && this.#setting("torch") !== false;
  }

  get mostPixels() {
    return (this.#can.width?.max ?? Infinity) * (this.#can.height?.max ?? Infinity);
  }

  /** Gives the look that is left for software: whatever the camera lacks, or did not in fact do. */
  async set(look, torch) {
    const rest = { ...look };
    if (this.hasTorch) await this.#light(torch);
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

  /** Chromium ignores a size that comes with controls, so the size goes first, alone. */
  async resize(size) {
    await this.#track.applyConstraints((this.#size = size));
    if (Object.keys(this.#applied).length) await this.#constrain({});
  }

  async focus() {
    const modes = this.#can.focusMode;
    const use = (focusMode) => this.#constrain({ focusMode });
    const first = ["single-shot", "manual"].find((mode) => modes.includes(mode));
    if (first) await use(first);
    if (!modes.includes("continuous")) return;
    if (first === "single-shot") setTimeout(() => use("continuous").catch(() => {}), FOCUS_MS);
    else await use("continuous"); // Leaving it and coming back starts a new search.
  }

  /** A torch that is not seen to come on is switched off, so that it cannot be lit unreported. */
  async #light(on) {
    if (on && !this.isTorchOn) delete this.#applied.torch; // So that it is asked for again.
    await this.#apply("torch", on, false);
    if (on && !this.isTorchOn) {
      this.#applied.torch = false;
      await this.#constrain({}).catch(() => {});
    }
  }

  /** The control's neutral is the setting that the camera came with. */
  #scaled(name, value) {
    const { low, high, initial } = CONTROLS[name];
    const [{ min, max }, usual] = [this.#can[name], this.#found[name]];
    if (value >= initial) return usual + ((max - usual) * (value - initial)) / (high - initial);
    return usual - ((usual - min) * (initial - value)) / (initial - low);
  }

  /** Gives what the camera then has. A browser ignores an advanced constraint it cannot meet. */
  async #apply(name, wanted, untouched) {
    const { step, min } = this.#can[name];
    if (step && wanted !== untouched)
      wanted = within(min + step * Math.round((wanted - min) / step), this.#can[name]);
    const before = this.#applied[name] ?? untouched;
    if (wanted === before) return before;
    try {
      await this.#constrain({ [name]: wanted });
    } catch {
      return before;
    }
    return (this.#applied[name] = this.#setting(name) ?? wanted);
  }

  #setting(name) {
    return name === "torch" && IS_TORCH_STALE ? undefined : this.#track.getSettings()[name];
  }

  /**
   * Each call replaces every earlier constraint, so all are repeated, the size too. Older Chromium
   * refuses a size beside controls, but then keeps the size that it has.
   */
  async #constrain(changes) {
    const advanced = [{ ...this.#applied, ...changes }];
    try {
      await this.#track.applyConstraints({ ...this.#size, advanced });
    } catch (error) {
      if (!/^Mixing/.test(error.message)) throw error;
      await this.#track.applyConstraints({ advanced });
    }
  }
}

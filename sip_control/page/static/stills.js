// Small pictures in place of live video, while that cannot be sent.

const EVERY_MS = 5000;
const BRISK = 12; // After this many they slow down, since a call may hold only so many pictures.
const LATER_MS = 20000;
const MOST = 100;

export class Stills {
  #timer = null;
  #taken = 0;

  /** `take` sends one if it can, and says whether it did. */
  constructor(take) {
    this.take = take;
  }

  run(on) {
    if (on && this.#timer === null) this.#after(0);
    if (on) return;
    clearTimeout(this.#timer);
    this.#timer = null;
  }

  #after(ms) {
    const timer = (this.#timer = setTimeout(async () => {
      if (this.#taken < MOST && (await this.take().catch(() => false))) this.#taken++;
      if (timer === this.#timer) this.#after(this.#taken < BRISK ? EVERY_MS : LATER_MS);
    }, ms));
  }
}

// What the parts that use the network share: the server's budget, and news of the link.

import { PICTURES_SHARE } from "./facts.js";

const BLIND_BITS_PER_S = 64_000; // Until the server has said.
/** What raw sound takes, for heart sounds; and what is always left for video and pictures. */
const [SOUND_BITS_PER_S, LEAST_BITS_PER_S] = [76_000, 8000];
const [SOUND_LASTS_MS, CUT_LASTS_MS] = [1000, 20_000];

/**
 * Its events: `budget` when a share has changed, `doubt` when nothing has come for a while, `heard`
 * when something comes again, `joined` for each new WebSocket, and `receipt` for a picture's piece.
 */
export const link = new (class extends EventTarget {
  /** Sends a piece of a picture; false if there is no connection. */
  sendPiece = () => false;
  hasVideo = false;
  hasVoice = false;
  #soundAtMs = -Infinity;
  #cutAtMs = -Infinity;
  #bitsPerS = BLIND_BITS_PER_S;
  #hasPictures = false;

  get forVideo() {
    return this.#spare * (this.#hasPictures ? 1 - PICTURES_SHARE : 1);
  }

  get forPictures() {
    return this.#spare * (this.hasVideo ? PICTURES_SHARE : 1);
  }

  /** Raw sound comes before pictures and video, but stops where the voice has no room beside it. */
  takeRoomForSound() {
    const [nowMs, wasOn] = [performance.now(), this.#hasSound];
    const needed = SOUND_BITS_PER_S * (wasOn ? 1 : 1.25);
    if (this.hasVoice && nowMs - this.#cutAtMs < CUT_LASTS_MS && this.#bitsPerS < needed) {
      this.#soundAtMs = -Infinity;
    } else {
      this.#soundAtMs = nowMs;
    }
    if (this.#hasSound !== wasOn) this.tell("budget");
    return this.#hasSound;
  }

  get #hasSound() {
    return performance.now() - this.#soundAtMs < SOUND_LASTS_MS;
  }

  get #spare() {
    return Math.max(LEAST_BITS_PER_S, this.#bitsPerS - SOUND_BITS_PER_S * this.#hasSound);
  }

  allow(kbps) {
    const before = this.#bitsPerS;
    this.#bitsPerS = 1000 * (kbps ?? Infinity);
    if (this.#bitsPerS < before) this.#cutAtMs = performance.now();
    this.tell("budget");
  }

  makeWayForPictures(hasPictures) {
    this.#hasPictures = hasPictures;
    this.tell("budget");
  }

  tell(what, detail) {
    this.dispatchEvent(new CustomEvent(what, { detail }));
  }

  on(what, action) {
    this.addEventListener(what, ({ detail }) => action(detail));
  }
})();

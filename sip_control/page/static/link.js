// What the parts that use the network share: the budget that the server gives, and news of the link.

const PICTURES_SHARE = 0.75;
const BLIND_BITS_PER_S = 64_000; // Until the server has said.

/**
 * Its events: `budget` when a share has changed, `doubt` when nothing has come for a while, `heard`
 * when something comes again, `joined` for each new WebSocket, and `receipt` for a picture's piece.
 */
export const link = new (class extends EventTarget {
  /** Sends a piece of a picture; false if there is no connection. */
  sendPiece = () => false;
  #bitsPerS = BLIND_BITS_PER_S;
  #hasPictures = false;

  get forVideo() {
    return this.#bitsPerS * (this.#hasPictures ? 1 - PICTURES_SHARE : 1);
  }

  get forPictures() {
    return this.#bitsPerS * PICTURES_SHARE;
  }

  allow(kbps) {
    this.#bitsPerS = 1000 * (kbps ?? Infinity);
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

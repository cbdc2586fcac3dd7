// Pictures on their way to the server. Each is tried until it has arrived or been refused.

import { randomName, sleep } from "./memory.js";
import { showPicture } from "./screen.js";
import { request } from "./socket.js";

const JPEG_QUALITY = 0.88;
const MAX_WAITING = 10;
const RETRY_MS = 1500;

export class Pictures {
  #waiting = 0;
  #queue = Promise.resolve();
  #withdrawal = new AbortController();

  /** Gives the picture's name. */
  async add(canvas) {
    if (this.#waiting >= MAX_WAITING)
      throw new Error(`${MAX_WAITING} pictures are still on their way`);
    const [name, { signal }] = [`${randomName()}.jpg`, this.#withdrawal];
    showPicture(canvas, "picture_sending");
    const jpeg = await new Promise((resolve) => canvas.toBlob(resolve, "image/jpeg", JPEG_QUALITY));
    this.#waiting++;
    this.#queue = this.#queue.then(async () => {
      const isSent = await upload(name, jpeg, signal);
      if (--this.#waiting === 0 || !isSent)
        showPicture(null, isSent ? "picture_sent" : "picture_refused");
    });
    return name;
  }

  /** The caller has stopped sharing them, so those that have not left never do. */
  withdraw() {
    this.#withdrawal.abort();
    this.#withdrawal = new AbortController();
  }
}

async function upload(name, jpeg, signal) {
  while (!signal.aborted) {
    const response = await request("PUT", `pictures/${name}`, "image/jpeg", jpeg, signal).catch(
      () => null,
    );
    if (response && response.status < 500) return response.ok;
    if (!signal.aborted) await sleep(RETRY_MS);
  }
  return false;
}

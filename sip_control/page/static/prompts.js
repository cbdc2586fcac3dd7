// What waits for the caller's permission. A browser never says that it is showing a prompt, so a
// request that takes long is taken for one.

import { sleep } from "./memory.js";

const PROMPT_MS = 1000;
const GRANTED_MS = 6000; // It may only be slow; but the phone itself can still ask.

export const isRefusal = (error) => ["NotAllowedError", "SecurityError"].includes(error.name);

async function outwait(sensor) {
  const permission = navigator.permissions?.query({ name: sensor }).catch(() => null);
  await sleep(PROMPT_MS);
  if ((await permission)?.state === "granted") await sleep(GRANTED_MS - PROMPT_MS);
}

/** A sensor is "camera", "microphone", "geolocation" or "accelerometer". */
export class Prompts {
  #shown = new Set();
  #listeners = new Set();

  constructor(onChange) {
    this.onChange = onChange;
  }

  has(sensor) {
    return [...this.#shown].some((prompt) => prompt.sensor === sensor);
  }

  /** Gives what `request` gives. `isOurs`: it is the page's own question, so it shows at once. */
  async watch(sensor, request, isOurs = false) {
    const prompt = { sensor, isAnswered: false };
    Promise.resolve(isOurs || outwait(sensor)).then(() => {
      if (prompt.isAnswered) return;
      this.#shown.add(prompt);
      this.onChange();
      for (const listener of this.#listeners) listener();
    });
    try {
      return await request;
    } finally {
      prompt.isAnswered = true;
      if (this.#shown.delete(prompt)) this.onChange();
    }
  }

  /** Gives what `work` gives. `onWait` hears once if a prompt for `sensors()` holds it up. */
  async during(work, sensors, onWait) {
    const listener = () => {
      const sensor = sensors().find((each) => this.has(each));
      if (sensor && this.#listeners.delete(listener)) onWait(sensor);
    };
    this.#listeners.add(listener);
    listener();
    try {
      return await work;
    } finally {
      this.#listeners.delete(listener);
    }
  }
}

// The camera's and the motion sensor's samples, as they come. The server does all the estimating.

import { round, seconds, sleep } from "./memory.js";

const BATCH_S = 0.2;
const MAX_ROWS = 20;
const FIRST_SAMPLE_MS = 500;
const [WIDTH, HEIGHT] = [160, 120];
const EDGE_LEVELS = 12;

class Batch {
  #rows = [];
  #startS = 0;

  constructor(send) {
    this.send = send;
  }

  add(timeS, values) {
    if (timeS < this.#startS || timeS - this.#startS > 1) this.#rows = []; // From before a break.
    if (!this.#rows.length) this.#startS = timeS;
    this.#rows.push([Math.round(1000 * (timeS - this.#startS)), ...values]);
    if (timeS - this.#startS >= BATCH_S || this.#rows.length >= MAX_ROWS) {
      this.send({ start_s: round(this.#startS, 4), rows: this.#rows.splice(0) });
    }
  }
}

/** A frame leaves the phone as seven numbers: those of `Colour` in vital_signs/ppg/finger.py. */
export function colourOf({ data, width, height }) {
  const [means, spreads, count] = [[], [], width * height];
  for (let channel = 0; channel < 3; channel++) {
    let [sum, squares] = [0, 0];
    for (let at = channel; at < data.length; at += 4) {
      sum += data[at];
      squares += data[at] * data[at];
    }
    means.push(sum / count);
    spreads.push(Math.sqrt(Math.max(0, squares / count - (sum / count) ** 2)));
  }
  const detail = detailOf(data, width, height, means.indexOf(Math.max(...means)));
  return [
    ...means.map((mean) => round(mean, 3)),
    ...spreads.map((spread) => round(spread, 1)),
    round(detail, 3),
  ];
}

function detailOf(data, width, height, channel) {
  const [across, down] = [width / 4, height / 4];
  const [cells, steps] = [new Float32Array(across * down), []];
  for (let y = 0, at = channel; y < height; y++) {
    for (let x = 0; x < width; x++, at += 4) {
      cells[(y >> 2) * across + (x >> 2)] += data[at] / 16;
      if (x && y % 8 === 0) steps.push(Math.abs(data[at] - data[at - 4]));
    }
  }
  const limit = EDGE_LEVELS + 1.2 * Uint8Array.from(steps).sort()[steps.length >> 1];
  const bend = (at, step) => Math.abs(cells[at - step] - 2 * cells[at] + cells[at + step]);
  let edges = 0;
  for (let y = 1; y < down - 1; y++) {
    for (let at = y * across + 1; at < (y + 1) * across - 1; at++)
      edges += bend(at, across) + bend(at, 1) > limit;
  }
  return edges / ((across - 2) * (down - 2));
}

export class Finger {
  isOn = false;
  #batch;
  #context;

  constructor(send) {
    this.#batch = new Batch((batch) => send({ type: "colours", ...batch }));
    const canvas = Object.assign(document.createElement("canvas"), {
      width: WIDTH,
      height: HEIGHT,
    });
    this.#context = canvas.getContext("2d", { alpha: false, willReadFrequently: true });
    this.#context.imageSmoothingEnabled = false;
  }

  add(video, timeS) {
    if (!this.isOn) return;
    this.#context.drawImage(video, 0, 0, WIDTH, HEIGHT);
    this.#batch.add(timeS, colourOf(this.#context.getImageData(0, 0, WIDTH, HEIGHT)));
  }
}

export class Motion {
  isOn = false;
  #batch;
  #isFelt = false;
  /** iOS sends nothing until it has been asked, and may be asked only in a tap. */
  #mayBeAsked =
    Boolean(window.DeviceMotionEvent?.requestPermission) && navigator.maxTouchPoints > 0;

  /** A computer has the event too, so only a real sample shows that there is a sensor. */
  constructor(send, onFound) {
    this.#batch = new Batch((batch) => send({ type: "samples", sensor: "motion", ...batch }));
    this.onFound = onFound;
  }

  get isPresent() {
    return this.#isFelt || this.#mayBeAsked;
  }

  get needsPermission() {
    return this.#mayBeAsked && !this.#isFelt;
  }

  /** False if it takes a tap. Otherwise it is now known whether there is a sensor to be had. */
  async permit() {
    const answer = await DeviceMotionEvent.requestPermission().catch(() => null);
    if (answer === "granted" && !this.#isFelt) await sleep(FIRST_SAMPLE_MS);
    if (answer) this.#mayBeAsked = false;
    return answer !== null;
  }

  /** While `looking`, it waits for one sample, and sends none. */
  run(on, looking) {
    this.isOn = on;
    (on || (looking && !this.#isFelt) ? addEventListener : removeEventListener)(
      "devicemotion",
      this.#feel,
    );
  }

  #feel = ({ accelerationIncludingGravity: felt, timeStamp }) => {
    const values = [felt?.x, felt?.y, felt?.z];
    if (!values.every(Number.isFinite)) return;
    if (!this.#isFelt) {
      this.#isFelt = true;
      this.onFound();
    }
    if (this.isOn)
      this.#batch.add(
        seconds(timeStamp),
        values.map((value) => round(value, 4)),
      );
  };
}

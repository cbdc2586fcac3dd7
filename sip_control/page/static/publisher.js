// Live video to the server, by WHIP (RFC 9725).

import { link } from "./link.js";
import { sleep } from "./memory.js";
import { connect, newConnection } from "./peer.js";
import { request } from "./socket.js";

export const VIDEO_SIDE = 640;
const MAX_BITS_PER_S = 1_000_000;
/** The best that a budget pays for. With very little, a clear still says more than a smear. */
const RUNGS = [
  { least: 230_000, side: VIDEO_SIDE, frameBits: 20_000 },
  { least: 110_000, side: 480, frameBits: 9000 },
  { least: 28_000, side: 320, frameBits: 5000 },
  { least: 0, side: 480, frameBits: 30_000 },
];
const MAX_FRAMES_PER_S = 30;
const STEP_UP = 1.25; // Each change of size costs a keyframe, so a rung is not taken only just.
const PAYLOAD_SHARE = 0.9; // The rest of a budget goes on headers and repairs.
const REFIT_MS = 3000;
const QUIET_MS = 1200;
const RETRY_MS = 1000;
const ANSWER_MS = 8000;

export class Publisher {
  #track = null;
  #connection = null;
  #sender = null;
  #failures = 0;
  #rung = RUNGS[0];
  #fitting = Promise.resolve();

  /** `onTrouble` is told whether video is failing to get through. */
  constructor(onTrouble) {
    this.onTrouble = onTrouble;
    link.on("budget", () => this.#fit());
    setInterval(() => this.#fit(), REFIT_MS); // Raw sound stops without a word.
  }

  /** Null stops it at once. */
  async show(track) {
    if (track === this.#track) return;
    [this.#track, link.hasVideo] = [track, Boolean(track)];
    if (!track) {
      this.#close();
      this.onTrouble(false);
    } else if (!this.#connection) {
      this.#publish();
    } else {
      await this.#sender.replaceTrack(track).catch(() => {});
      await this.#fit();
    }
  }

  /** The server can be reached again, perhaps over another network. */
  resume() {
    if (this.#track && !this.#connection?.wasUp) this.#publish();
  }

  async #publish() {
    this.#close();
    const connection = (this.#connection = newConnection());
    const retry = async () => {
      if (connection === this.#connection && ++this.#failures > 1) this.onTrouble(true);
      await sleep(this.#failures > 1 ? RETRY_MS : 0);
      if (connection === this.#connection) this.#publish();
    };
    const onUp = () => {
      [this.#failures, connection.wasUp] = [0, true];
      this.onTrouble(false);
    };
    try {
      this.#sender = connection.addTransceiver(this.#track, { direction: "sendonly" }).sender;
      const offer = await connection.createOffer();
      const patience = AbortSignal.timeout?.(ANSWER_MS);
      const response = await request("POST", "video", "application/sdp", offer.sdp, patience);
      if (!response.ok) throw new Error(response.statusText);
      const how = { onUp, onLost: retry, quietMs: QUIET_MS };
      await connect(connection, offer, await response.text(), how);
      await this.#fit();
    } catch {
      retry();
    }
  }

  /** In turn, because parameters can be set only as they were last read. */
  #fit() {
    return (this.#fitting = this.#fitting.then(() => this.#setParameters()).catch(() => {}));
  }

  async #setParameters() {
    if (!this.#track || !this.#connection) return;
    const [budget, present] = [link.forVideo, this.#rung.least];
    this.#rung = RUNGS.find(({ least }) => budget >= least * (least > present ? STEP_UP : 1));
    const { side, frameBits } = this.#rung;
    // By small steps: for a second after a large one, an encoder overshoots by as much.
    const perS = Math.max(1, Math.min(MAX_FRAMES_PER_S, Math.round(budget / frameBits)));
    const { width = 0, height = 0 } = this.#track.getSettings();
    const parameters = this.#sender.getParameters();
    parameters.degradationPreference = "maintain-resolution";
    for (const encoding of parameters.encodings) {
      encoding.scaleResolutionDownBy = Math.max(1, width / side, height / side);
      encoding.maxBitrate = Math.round(Math.min(MAX_BITS_PER_S, PAYLOAD_SHARE * budget));
      encoding.maxFramerate = perS;
    }
    await this.#sender.setParameters(parameters);
  }

  #close() {
    this.#connection?.close();
    this.#connection = null;
  }
}
